"""`torchrl-stm report`: tables of scores, with their statistics."""
