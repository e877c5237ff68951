# The "fast-fading" preset. Its receiver.json is torchbidir/io/preset_files/fast-fading.json.
receiver:
  kind: BidirectionalRLS
  forgetting: {kind: Schedule, values: [0.97, 0.99, 0.995, 0.998, 0.998], times: [0, 50, 100, 200, 600]}
  regularization: 6
  instants: 4
  symmetric: true
  weighting: {kind: Mixing, forgetting: 0.999}
  detector:
    kind: Predictive
    order: 8
    adaptive: true
    interval: 50
    memory: 300
    shrinkage: {kind: Controller, initial: 0.003, interval: 50, memory: 150}
link: {users: 8, chips: 16}
symbols: 600
start: 200
rates: [0.001, 0.005, 0.02, 0.05, 0.1]
snr_db: [15, 25, 30]
# A row for each SNR. The weights rise as the BER falls, so that the noisiest conditions do not drown the rest.
weights: [
   70,  70, 120,  10,  3,
  200, 200, 140,  30, 10,
  100, 150, 100, 110, 30,
]
batch_size: 480
validation_packets: 200
test_packets: 200
learning_rate: 0.1
decay_steps: 30
anneal_steps: 0
trainer:
  max_steps: 100
  val_check_interval: 20
