# A Weights & Biases sweep: wandb sweep configs/sweep.yaml, then the wandb agent command that it prints.
# It selects on held-out loss. Selecting on an estimate, or on its error, would make the interval invalid.
method: grid
metric: {name: training/held_out_loss, goal: minimize}
parameters:
  model.training.penalty: {values: [10, 30, 100]}
  model.network.width: {values: [16, 32, 64]}
command:
  - structdl
  - fit
  - --config=configs/demo.yaml # Your own config goes here.
  - --config=configs/wandb.yaml
  - --output=null
  - --model.training=lightning_structdl.Training
  - --model.network=lightning_structdl.MLP
  - ${args}
