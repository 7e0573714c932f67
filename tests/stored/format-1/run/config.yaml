# lightning-structdl format_version: 1
seed_everything: 0
model:
  class_path: lightning_structdl.Logit
  init_args:
    network:
      class_path: lightning_structdl.MLP
      init_args:
        width: 4
        depth: 2
        activation: SiLU
        dropout: 0.0
        encoder: null
    training: null
    restrictions: null
    terms: null
    lambda_estimator: null
    control_function: null
    adversary: null
    folds_per_pass: null
data:
  table: null
  outcome:
  - bought
  treatment:
  - price
  covariates:
  - age
  - town
  derive:
    price: cents / 100
  where: null
  instruments: []
  selected: null
  cluster: null
  weights: null
  folds: 2
  repeats: 1
  splitting: null
  categorical: []
  baseline: null
  options: []
  case: null
  read: null
targets:
- class_path: lightning_structdl.MarginalEffect
  init_args:
    at:
    - 1
    - 2
    treatment: null
