# The "low-cost" preset. Its receiver.json is torchbidir/io/preset_files/low-cost.json.
receiver:
  kind: BidirectionalNLMS
  step_size: {kind: Schedule, values: [0.6, 0.6, 0.5, 0.4, 0.3], times: [0, 50, 100, 200, 600]}
  power_forgetting: 0.9
  symmetric: true
  weighting: {kind: Mixing, forgetting: 0.998, initial: [0.7, 0.1, 0.2]}
  detector:
    kind: Predictive
    order: 3
    taps: {kind: Controller, initial: [1, 0, 0], interval: 100, memory: 100}
link: {users: 8, chips: 16}
symbols: 600
start: 200
rates: [0.001, 0.005, 0.02, 0.05, 0.1]
snr_db: [15, 25, 30]
# A row for each SNR. The weights rise as the BER falls, so that the noisiest conditions do not drown the rest.
weights: [
   40,  40,  40,  20, 10,
  100, 100, 100,  40, 15,
  100, 100, 100,  60, 20,
]
batch_size: 480
validation_packets: 200
test_packets: 200
learning_rate: 0.08
decay_steps: 50
anneal_steps: 0
trainer:
  max_steps: 150
  val_check_interval: 25
