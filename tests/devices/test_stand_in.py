"""The stand-in must refuse and count what a real GPU does, or the tests beside this one would be empty.

The `cuda` variants check the same expectations against real hardware.
"""

import pytest
import torch
from tensordict import TensorDict

from tests.devices.stand_in import saved_devices
from tests.devices.variants import parametrize_devices


def test_the_device_follows_results_views_modules_and_gradients(bare_gpu):
    layer = torch.nn.Linear(2, 2).to("cuda:1")
    output = layer(torch.ones(3, 2, device="cuda:1"))
    output.sum().backward()
    joined = torch.cat([TensorDict(x=output.detach(), batch_size=[3])] * 2)
    for tensor in output[1:], layer.weight.grad, joined["x"], output * torch.tensor(2):
        assert tensor.device == torch.device("cuda:1") and tensor.is_cuda
    assert output.cpu().is_cpu and not bare_gpu.unordered_sums


@parametrize_devices(
    ("device", "operation"),
    [
        ("cuda", lambda x: x + torch.ones(3)),
        ("cuda:1", lambda x: x + x.to("cuda")),
        ("cuda", lambda x: torch.ones(3)[x.long()]),
        ("cuda", lambda x: x.numpy()),
        ("mps", lambda x: x.double()),
        ("mps", lambda x: x.take(x.long())),
    ],
)
def test_it_refuses(gpu, device, operation):
    tensor = torch.ones(3, device=device)
    with pytest.raises((RuntimeError, TypeError), match=r"device|float64"):
        operation(tensor)


@pytest.mark.parametrize(
    ("operation", "waits"),
    [
        (lambda x: bool(x.any()), 1),
        (lambda x: x.cpu().cuda(), 2),
        (lambda x: x[x > 0], 1),
        (lambda x: x[[0, 1]], 1),
        (lambda x: x.nonzero(), 1),
        (lambda x: x.tolist(), 1),
        (lambda x: x.numpy(force=True), 1),
        (lambda x: torch.cuda.synchronize(), 1),
        (lambda x: (x.to("cpu", non_blocking=True), torch.cuda.current_stream().synchronize()), 1),
        (lambda x: torch.tensor([1], device="cuda"), 1),
        (lambda x: x[x.long()].sum() + torch.ones(3).to("cuda", non_blocking=True), 0),
    ],
)
def test_it_counts_waits(gpu, operation, waits):
    tensor = torch.ones(3, device="cuda")
    with gpu.record_syncs() as syncs:
        operation(tensor)
    assert syncs == ["test_stand_in.py:<lambda>"] * waits


def test_it_notes_float_sums_in_any_order(bare_gpu):
    places = torch.zeros(3, dtype=torch.int64, device="cuda")
    for values in places, places.float():
        values.clone().index_add_(0, places, values)
    assert len(bare_gpu.unordered_sums) == 1


def test_it_notes_gradients_that_are_summed_in_any_order(bare_gpu):
    places = torch.zeros(3, dtype=torch.int64, device="cuda")
    for values in places.float(), places.float().requires_grad_():
        values.gather(0, places), values.index_select(0, places), values.gather(0, places[:1]), values[places]
    assert len(bare_gpu.unordered_sums) == 2


def test_it_notes_a_stream_that_starts_before_earlier_work_has_ended(bare_gpu):
    for finish in torch.cuda.synchronize, torch.cuda.current_device:
        torch.ones(3, device="cuda").sum()
        finish()
        torch.cuda.stream(torch.cuda.Stream())
    assert bare_gpu.switches == [True, False]


def test_a_saved_tensor_keeps_its_device(gpu, tmp_path):
    torch.save([torch.ones(3, device="cuda"), torch.ones(3)], tmp_path / "saved.pt")
    assert saved_devices(tmp_path / "saved.pt") == {"cuda:0", "cpu"}
