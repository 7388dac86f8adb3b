description: >
  A prior for any scan, which needs no setting. Its network was trained to remove white noise, and then inside the
  solver on small simulated scans. It saw patches of: CT of 42 chests (TCGA-LUAD and TCGA-LUSC, TCIA; the source states
  no licence), CT and MR of an abdomen (Wasserthal et al., TotalSegmentator; Apache-2.0), MR of a brain (Hanke et al.
  2014, studyforrest; PDDL), FDG PET of a body (Vallières et al. 2015, TCIA; CC BY 3.0), twelve BrainWeb heads
  (Aubert-Broche et al. 2006, McGill University; the source states no licence), and random shapes. It smooths texture,
  and lowers the contrast of small lesions. It can invent or erase detail, and the spread of its samples is only a guide
  to its error. For research only.
solver:
  type: Diffusion
  iterations: 24
  weight: 0.75
  texture: 0.1
  mirror: true
  network: {type: NoiseUNet, widths: [48, 64, 96], blocks: 2}
pretraining:
  data: {patches: general, count: 8000, batch_size: 16}
  training: {epochs: 40, optimizer: muon, learning_rate: 2.0e-3, average: 0.999}
data: {patches: general, scans: true, count: 1200, batch_size: 4}
training: {epochs: 8, optimizer: muon, learning_rate: 6.0e-4, average: 0.99}
trainer: {precision: auto}
