description: >
  For MR-guided brain PET. Trained on axial slices of twelve BrainWeb heads (Aubert-Broche et al. 2006, McGill
  University; the source states no licence) at 128² and 2 mm, in a ring of 320 detectors with a resolution of 4.5 mm,
  500,000 true counts and half as many randoms. Pass the attenuation, the background, and as guide= a T1 image in which
  air is zero. It has seen no real scan and only FDG-like uptake, with grey matter three times white. It copies anatomy
  from the guide, so a guide that is shifted by a pixel gives a worse image than none, and it can erase small lesions or
  invent them. For research only.
data: {benchmark: brain, batch_size: 4}
solver:
  type: Cascade
  iterations: 6
  widths: [48]
  guides: 1
  optional_guide: true
  mirror: true
  first: {type: OSEM, iterations: 1, subsets: 8}
  solver: {type: MLEM, iterations: 1, exponent: {type: Learned, initial: 3}}
training: {epochs: 29, loss: psnr, optimizer: muon, learning_rate: 4.0e-3}
trainer: {precision: auto, limit_val_batches: 0, limit_test_batches: 0}
