# Bidirectional CG with mixing, from the paper's constants, at the standard link.
receiver:
  kind: BidirectionalCG
  forgetting: 0.99
  iterations: 5
  weighting: {kind: Mixing, forgetting: 0.95}
link: {users: 8, chips: 16}
rates: [0.001, 0.005, 0.01, 0.02, 0.05]
snr_db: 20
objective: mean
batch_size: 160
trainer:
  max_steps: 40
