description: >
  For the Helsinki Tomography Challenge 2022: acrylic discs of 70 mm with holes, in its fan beam, over arcs of 30° to
  90° that start anywhere. Give it the logged data as they are; it undoes that scanner's beam hardening. Trained on
  simulated discs, with noise and hardening fitted to the five measured ones (Meaney, Silva de Moura and Siltanen,
  doi:10.5281/zenodo.6984868, CC BY 4.0). It returns 0.034 per mm times its belief that a pixel is acrylic, so it draws
  such a disc whatever was scanned, and it guesses the edges that a short arc does not see. For research only.
data: {benchmark: helsinki, batch_size: 4}
solver:
  type: StandardFrame
  size: 128
  spacing: 0.593288
  correction: [-0.0099, 0.7636, 0.0534, 0.04]
  solver:
    type: Cascade
    iterations: 9
    shared: 3
    widths: [32, 32, 48, 48]
    ceiling: 0.034
    mirror: true
    first: {type: Landweber, iterations: 4, relaxation: 1.6, filter: hamming, nonnegative: true}
    solver:
      type: Landweber
      iterations: 2
      relaxation: {type: Learned, initial: 1.3, per_iteration: true}
      filter: hamming
      nonnegative: true
training: {epochs: 4, loss: mse, optimizer: muon, learning_rate: 4.0e-3}
trainer: {precision: auto, limit_val_batches: 36, limit_test_batches: 0}
