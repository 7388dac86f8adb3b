description: >
  For MR-guided brain PET in three dimensions. It is pet-brain, given sight of neighbouring slices and trained further
  on 64 mm slabs of the same twelve BrainWeb heads (Aubert-Broche et al. 2006, McGill University; the source states no
  licence) at 2 mm, in 16 rings of 320 detectors with a resolution of 4.5 mm, 16 million true counts and half as many
  randoms. Pass the attenuation, the background, and as guide= a T1 image in which air is zero. It has seen no real scan
  and only FDG-like uptake, with grey matter three times white. It copies anatomy from the guide, so a guide that is
  shifted by a voxel gives a worse image than none, and it can erase small lesions or invent them. For research only.
data: {benchmark: brain-3d, batch_size: 1}
solver:
  type: Cascade
  iterations: 6
  widths: [48]
  neighbours: 2
  guides: 1
  optional_guide: true
  mirror: true
  first: {type: OSEM, iterations: 1, subsets: 8}
  solver: {type: MLEM, iterations: 1, exponent: {type: Learned, initial: 3}}
start: pet-brain
training: {epochs: 32, loss: psnr, optimizer: muon, learning_rate: 3.0e-3}
trainer: {precision: auto, limit_val_batches: 0, limit_test_batches: 0}
