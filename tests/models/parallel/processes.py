import multiprocessing

from torchrl.envs import ParallelEnv


def parallel(count, make):
    """Its workers get pickled arguments, as spawned ones do, but import torch once between them."""
    multiprocessing.set_forkserver_preload(["torch._dynamo", "torchrl_stm.transform", "torchrl_stm.actor"])
    return ParallelEnv(count, make, mp_start_method="forkserver")
