# Every key is described in config.schema.yaml. The smaller scales list only what they change.
published: &published
  seed: 0
  dims: [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256]
  steps: 1024
  paths: 2**20
  trials: 100
  epsilon: 1.0e-3
  epsilons: [5.0e-4, 5.5e-4, 6.0e-4, 6.5e-4, 7.0e-4, 7.5e-4, 8.0e-4, 8.5e-4, 9.0e-4, 9.5e-4, 1.0e-3]
  order_paths: 2**23
  bias_dims: [16, 32, 64, 128, 256, 512, 1024, 2048, 4096]
  bias_paths: 2**14
  largest_dim: 2**32

quick:
  <<: *published
  paths: 2**12
  trials: 10
  order_paths: 2**20
  bias_paths: 2**10
  largest_dim: 2**24

smoke:
  <<: *published
  dims: [32, 40, 64]
  steps: 64
  paths: 256
  trials: 3
  epsilon: 0.02
  epsilons: [0.01, 0.02]
  order_paths: 2**12
  bias_dims: [16, 64]
  bias_paths: 32
  largest_dim: 2**10
