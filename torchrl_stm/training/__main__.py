"""`python -m torchrl_stm.training` is `torchrl-stm`, in the form that `torchrun -m` takes."""

from torchrl_stm.training.cli import main

main()
