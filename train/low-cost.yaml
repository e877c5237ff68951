# The "low-cost" preset. Its receiver.json is torchbidir/io/preset_files/low-cost.json.
# It starts from tuned values, and the run keeps them unless it finds better.
receiver:
  kind: BidirectionalNLMS
  step_size: {kind: Schedule, values: [1.2, 1.55, 1.65, 0.2, 0.33], times: [0, 50, 100, 200, 600]}
  power_forgetting: 0.56
  symmetric: true
  weighting: {kind: Mixing, forgetting: 0.996, initial: [0.14, 0.15, 0.71]}
  detector:
    kind: Predictive
    order: 3
    taps:
      kind: Controller
      initial: [1.1, 0.07, -0.09]
      interval: 100
      memory: 100
      weights:
        - [-1.28, 0.81, 0.33, 0.61, -1.26, -0.54, -0.36, 0.28, 0.01]
        - [0.94, -0.87, 0.23, 0.25, 0.07, -0.32, 0.31, -0.06, -0.19]
        - [-0.88, 0.26, 0.57, 0.23, 0.1, -0.35, -0.32, 0.36, -0.09]
        - [-1.15, 0.07, 1.1, -0.43, -0.49, -0.16, -0.67, 0.72, 0.48]
        - [-0.65, -0.64, 0.58, 0.29, 0.7, -0.13, -0.04, 0.21, -0.13]
        - [-0.16, -0.09, 0.64, -1.39, -0.89, 1.05, -0.32, 0.12, 0.15]
        - [-0.15, 0.55, 0.16, -0.71, -0.36, 0.24, -0.11, -0.0, 0.09]
        - [-0.78, 0.37, 0.34, -0.07, 0.53, 0.01, -0.42, 0.31, -0.12]
# Left free, the first three steps stay about where they are, and the last falls to 0.06. That suits a short
# packet, but is too small to follow a strong user who joins later, so the last two are set for that.
freeze: [step_size]
link: {users: 8, chips: 16}
symbols: 600
start: 200
rates: [0.002, 0.02, 0.05, 0.1]
snr_db: [15, 28]
vary:
  - {}
  - {pilots: 0}
  - {users: 3}
  - {users: 12}
  - {interference_db: 15}
  - {interference_db: [0, 0, 0, 0, 0, 0, 20]}
  - {signature: false}
# A row for each line of `vary`. The weights rise as the BER falls, so that no condition drowns the rest.
weights: [
  90, 90, 50, 30,  400, 450, 300, 90,
  30, 30, 15, 10,  120, 150,  70, 25,
  30, 30, 20, 10,  100, 150, 100, 25,
  20, 20, 10,  8,   60,  60,  30, 15,
  20, 20, 15,  8,   80, 100,  50, 20,
  30, 30, 20, 10,   80, 100,  60, 25,
  25, 25, 15,  8,   60,  80,  50, 20,
]
batch_size: 560
validation_packets: 64
test_packets: 32
learning_rate: 0.05
decay_steps: 12
anneal_steps: 0
trainer:
  max_steps: 24
  val_check_interval: 24
