description: >
  For sparse-view CT. Trained on DIVal's random ellipses (Baguer, Leuschner and Schmidt, Inverse Problems 36, 094004,
  2020) at 128², with 30 parallel views and Gaussian noise of 2.5% of the mean datum. It has seen no real scan. It draws
  flat regions with sharp, elliptic edges, and erases texture. Other scanners, grids and noise levels need another
  model. For research only.
data: {benchmark: ellipses, batch_size: 8}
solver:
  type: Cascade
  iterations: 10
  widths: [32, 32]
  mirror: true
  first: {type: Landweber, iterations: 3, relaxation: 1.8, filter: hamming, nonnegative: true}
  solver: {type: Landweber, iterations: 1, relaxation: {type: Learned, initial: 1.5}, filter: hamming, nonnegative: true}
training: {epochs: 17, loss: psnr, optimizer: muon, learning_rate: 3.0e-3}
trainer: {precision: auto, limit_train_batches: 1000, limit_val_batches: 8, limit_test_batches: 0}
