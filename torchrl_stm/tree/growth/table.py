"""Remembers simulated stretches, so that each is taken once within a tree and from one tree to the next."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrl_stm.kernels.arrays import Array, arange, namespace, to_array, to_bytes, to_tensor, zeros
from torchrl_stm.kernels.hash_constants import STRIDES
from torchrl_stm.kernels.hashing import first_equal, hash_bytes
from torchrl_stm.kernels.host import HostReader, fetch, send
from torchrl_stm.kernels.rows import copy_rows
from torchrl_stm.kernels.selection import compact
from torchrl_stm.tree.entry.layout import TreeLayout, join_frames
from torchrl_stm.tree.growth.checks import check_forms, check_sizes, source_of
from torchrl_stm.tree.growth.roots import Roots
from torchrl_stm.tree.growth.schedule import Stretch
from torchrl_stm.tree.growth.states import StateRows, bytes_of, merge_hashes, parts_of
from torchrl_stm.tree.protocol import ForwardModel, Observations, Rollout, States


class Rows(NamedTuple):
    """One step of one outcome a row. Frames are held as bytes, and keys are `[2]` hashes.

    Only the frames are filled in before a stretch's last row. That has all of its rewards, in order, and
    the number of its steps up to a termination. For a rolling tree, `trails` has the keys of the states
    inside the stretch; it has zeros after a termination, and where the model has not given them.
    """

    frames: Array
    frame_keys: Array
    state_keys: Array
    rewards: Array
    steps: Array
    terminated: Array
    probabilities: Array
    trails: Array


class Lookup(NamedTuple):
    """Where `N` stretches are in a table of `C` slots.

    Attributes:
        rows: `[N]`, the row that holds each state.
        actions: As in `Branches`.
        keys: `[N, 2]`, the hash of each state and action.
        first: `[N]`, its slot, or `C` plus the first of the `N` that equals it.
        missing: `[N]`, whether it is that first one, and has to be simulated.
        in_use: `[C]`, the slots that this tree or the last has used.
        stretch: The length of all, and the frames that they need.
    """

    rows: Array
    actions: Array
    keys: Array
    first: Array
    missing: Array
    in_use: Array
    stretch: Stretch


class StepTable:
    """A slot is the consecutive rows that follow from holding one action from one state.

    They are either the outcomes of one step, or the last steps of one outcome: as many as a stack shows.
    The roots' frames come before the first slot. Nodes refer to rows, so a level copies no frames.
    Which slot a stretch gets depends on earlier trees, so nothing may be ordered by row.

    Args:
        model: The simulator.
        layout: The tree's sizes.
        roots: Any, for their number, their form and where their parts are. States and frames stay on
            their `device`, even if the other arrays are on the host.
        longest: The most steps of a stretch.
        merge: If false, no two states or frames count as equal.
    """

    def __init__(
        self,
        model: ForwardModel,
        layout: TreeLayout,
        roots: Roots,
        *,
        longest: int,
        merge: bool,
    ) -> None:
        states, like = roots.states, roots.active
        self.device = torch.device(roots.frames.device)
        self._model = model
        self._layout = layout
        self._kept_steps = min(longest, layout.stack_size)
        self._slot_rows = self._kept_steps * layout.num_outcomes
        self._merge = merge
        self._next_serial = 1
        self._keys = zeros((0, 2), torch.int64, like)
        # A slot that was never used has 0, and is free from the start.
        self._last_used = zeros(0, torch.int64, like)
        self._generation = 2
        self._drawn = zeros(0, torch.int64, like)
        self.root_rows = size = len(states) * layout.stack_size
        self.newest_root_rows = (arange(len(states), like) + 1) * layout.stack_size - 1
        self._states = StateRows(states, size, self.device)
        self.rows = Rows(
            frames=zeros((size, layout.frame_bytes), torch.uint8, roots.frames),
            frame_keys=zeros((size, 2), torch.int64, like),
            state_keys=zeros((size, 2), torch.int64, like),
            rewards=zeros((size, longest), layout.real_dtype, like),
            steps=zeros(size, torch.int64, like),
            terminated=zeros(size, torch.bool, like),
            probabilities=zeros(size, layout.real_dtype, like),
            trails=zeros((size, (longest - 1) * layout.rolls, 2), torch.int64, like),
        )
        # The legal actions of each row's state. It has no columns unless the env has a mask.
        self.masks = zeros((size, layout.num_actions * layout.form.masked), torch.bool, like)

    def forget(self) -> None:
        self._keys[:] = 0
        self._last_used[:] = 0

    def age(self) -> None:
        """Frees the slots that only the tree before the last has used."""
        self._generation += 1

    def keep_only(self, rows: Array, *, reuse: bool) -> None:
        """Frees all slots but those of `rows`. Only with `reuse` can those still be looked up."""
        xp, count = namespace(rows), len(self._keys)
        kept = zeros(count + 1, torch.int64, rows)
        slots = xp.where(rows < self.root_rows, count, (rows - self.root_rows) // self._slot_rows)
        kept[slots] = xp.ones_like(slots)
        self._keys, self._last_used = (
            self._keys * (kept[:count, None] * reuse),
            self._generation * kept[:count],
        )

    def plant(self, roots: Roots, envs: Array | None = None) -> Array:
        """Stores the roots, and returns their `[B, S]` rows.

        Their frames need no hash: all nodes of a level have the same root frames in the same places.

        Args:
            envs: The numbers of the only envs whose roots change.
        """
        size, states = self._layout.stack_size, roots.states
        frames = self.rows.frames[: self.root_rows].reshape(roots.frames.shape)
        chosen: Any = slice(None) if envs is None else envs
        newest = self.newest_root_rows[chosen]
        if envs is None:
            self._states.all[size - 1 : self.root_rows : size], frames[:] = states, roots.frames
        else:
            there = send(envs, self.device)
            self._states[newest], frames[to_array(there)] = states[there], roots.frames[to_array(there)]
        if roots.masks is not None:
            self.masks[newest] = roots.masks[chosen]
        self.rows.state_keys[newest] = self._or_unique(
            None if roots.keys is None else roots.keys[chosen], newest
        )
        return arange(self.root_rows, newest).reshape(-1, size)

    def hold_states(self, rows: Array, roots: Roots) -> Array:
        """Whether each of the `[B, N]` rows holds the state of its env's root."""
        stored, given = self.rows.state_keys[rows], roots.keys
        if given is None:
            stored, given = fetch(rows, *map(self._contents, (self._states[rows.reshape(-1)], roots.states)))
        return (stored.reshape(*rows.shape, -1) == given[:, None]).all(2)

    def features(self, rows: Array, most: int) -> Array:
        """`[N, F]` of the bytes that make up the states in `rows`; of their frames, if states are handles."""
        if self._model._has_handles:
            whole = self.rows.frames[to_array(send(rows, self.device))]
        else:
            whole = bytes_of(self._states[rows])
        # An odd stride, so that it does not keep to one byte of each number.
        return fetch(rows, whole[:, :: -(-whole.shape[1] // most) | 1])[0]

    def observations(self, history: Tensor) -> Observations:
        layout = self._layout
        frames = to_tensor(self.rows.frames).view(layout.frame_dtype).view(-1, *layout.frame_shape)
        joined = join_frames(frames, send(history, self.device), layout.stack_dim)
        return layout.form.unpack(joined, joined.shape[:1]) if layout.form.parts else joined

    def observation_keys(self, history: Array) -> Array:
        return self.rows.frame_keys[history].reshape(len(history), -1)

    @staticmethod
    def frame_rows(ends: Array, count: int) -> Array:
        """`[N, count]`, the rows of the last steps of the stretches that end in the rows `ends`."""
        return ends[:, None] if count == 1 else ends[:, None] + (arange(count, ends) - (count - 1))

    def look_up(self, rows: Array, actions: Array, wanted: Array, stretch: Stretch) -> Lookup:
        """Finds the slots of `actions` held from the states in `rows`, where `wanted`."""
        xp, slots = namespace(rows), len(self._keys)
        is_number = stretch.is_held and self._layout.form.bounds is None
        codes = actions if is_number else hash_bytes(to_bytes(to_tensor(actions)))[:, 0]
        keys = self.rows.state_keys[rows] + (codes * STRIDES[0] + stretch.steps)[:, None]
        entries = xp.concatenate([self._keys, xp.where(wanted[:, None], keys, -1)])
        if stretch.drawn:  # A slot that lacks the frames does not match.
            entries[:slots, 1] += self._drawn < stretch.drawn
        first = first_equal(entries)[slots:]
        missing = wanted & (first - slots == arange(len(rows), rows))
        last_used = xp.concatenate([self._last_used, first])  # with room for those that have no slot
        last_used[first] = xp.full_like(first, self._generation)
        self._last_used = last_used[:slots]
        return Lookup(rows, actions, keys, first, missing, self._last_used >= self._generation - 1, stretch)

    def fill(self, lookup: Lookup, missing: int, in_use: int, host: HostReader) -> tuple[Array, Array]:
        """Simulates the missing stretches.

        Returns:
            For each that was wanted, the last row of its first outcome; and the steps simulated for each.
        """
        rows, known = lookup.rows, len(self._keys)
        simulated = zeros(len(rows), torch.int64, rows)
        if not missing:
            return self._first_end(lookup.first), simulated
        paths, slots = compact(lookup.missing, missing), arange(known + len(rows), rows)
        rollout = self._roll_out(rows[paths], lookup.actions[paths], lookup.stretch)
        slots[known + paths] = free = self._claim(lookup.keys[paths], lookup.stretch.drawn, in_use)
        simulated[paths] = self._store(free, rollout, lookup.stretch, host)
        return self._first_end(slots[lookup.first]), simulated

    def states_in_use(self) -> States:
        """Those of the roots, and of the slots that `keep_only` has left."""
        return self._states[self._rows_of(self._slots_in_use())]

    def state_dict(self) -> dict[str, Any]:
        """The roots and the slots in use, as CPU tensors."""
        slots = self._slots_in_use()
        rows = self._rows_of(slots)
        arrays = {name: field[rows] for name, field in (self.rows._asdict() | {"masks": self.masks}).items()}
        arrays |= {"slots": slots, "keys": self._keys[slots], "drawn": self._drawn[slots]}
        return {name: to_tensor(array).cpu() for name, array in arrays.items()} | {
            "counts": torch.tensor([len(self._keys), self._next_serial]),
            "states": {name: part.cpu() for name, part in parts_of(self._states[rows]).items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Fills a new table."""
        device = to_tensor(self._keys).device
        count, self._next_serial = state["counts"].tolist()
        self._grow(count)
        slots = to_array(state["slots"].to(device))
        rows = self._rows_of(slots)
        for name, field in (self.rows._asdict() | {"masks": self.masks}).items():
            field[rows] = to_array(state[name].to(field.device))
        self._keys[slots], self._drawn[slots] = (
            to_array(state[name].to(device)) for name in ("keys", "drawn")
        )
        self._last_used[slots] = namespace(slots).full_like(slots, self._generation)
        for name, part in parts_of(self._states.all).items():
            part[to_tensor(rows)] = state["states"][name].to(part.device)

    def _slots_in_use(self) -> Array:
        return to_array(to_tensor(self._last_used).nonzero()[:, 0])

    def _rows_of(self, slots: Array) -> Array:
        """The roots' rows, then all of `slots`."""
        rows = self.root_rows + slots[:, None] * self._slot_rows + arange(self._slot_rows, slots)
        return namespace(slots).concatenate([arange(self.root_rows, slots), rows.reshape(-1)])

    def _roll_out(self, rows: Array, actions: Array, stretch: Stretch) -> Rollout:
        model, form = self._model, self._layout.form
        if stretch.is_held:
            actions = namespace(rows).concatenate([actions[:, None]] * stretch.steps, 1)
        given = send(actions, self.device)
        rollout = model.rollout(self._states[rows], given, stretch.steps - stretch.drawn)
        check_sizes(rollout, model, len(rows), stretch)
        if not stretch.drawn and rollout.frames is not None:
            rollout = rollout._replace(frames=None)
        elif stretch.drawn and form.parts:
            rollout = rollout._replace(frames=form.pack(rollout.frames, source_of(model)))
        check_forms(rollout, model, self._layout, self._states.all, given.device)
        return rollout

    def _claim(self, keys: Array, drawn: int, in_use: int) -> Array:
        """Gives new stretches the slots that have been idle longest, and returns those."""
        xp, count, known = namespace(keys), len(keys), len(self._keys)
        if in_use + count > known:
            self._grow((in_use + count) * 3 // 2 - known)
        free = xp.argsort(self._last_used)[:count]
        # A sampled step serves one level only: a path that took it twice would be biased.
        if self._model.reusable:
            self._keys[free] = keys
        self._drawn[free] = xp.full_like(free, drawn)
        self._last_used[free] = xp.full_like(free, self._generation)
        return free

    def _store(self, slots: Array, rollout: Rollout, stretch: Stretch, host: HostReader) -> Array:
        """Returns the steps that were simulated for each slot."""
        xp, layout, stored = namespace(slots), self._layout, self.rows
        ends = (self._first_end(slots)[:, None] + arange(layout.num_outcomes, slots)).reshape(-1)
        self._states[ends] = rollout.states
        rows, frame_keys = self.frame_rows(ends, stretch.drawn).reshape(-1), None
        if stretch.drawn:
            frames = to_bytes(rollout.frames)
            copy_rows(stored.frames, rows, frames, arange(len(rows), frames))
            frame_keys = hash_bytes(frames) if self._merge else None
        trail = getattr(rollout, "trail", None) if stored.trails.shape[1] else None
        state_keys, frame_keys, masks, terminated, rewards, chances, simulated = fetch(
            slots,
            self._merge_key(rollout.states if trail is None else trail) if self._merge else None,
            frame_keys,
            rollout.masks if layout.form.masked else None,
            rollout.terminated,
            rollout.rewards.to(layout.real_dtype),
            None if rollout.probabilities is None else rollout.probabilities.to(layout.real_dtype),
            None if rollout.simulated is None else rollout.simulated.long(),
        )
        terminated = terminated.reshape(len(ends), -1) != 0
        ended = terminated.cumsum(1)
        if trail is None or state_keys is None:
            stored.trails[ends] = xp.zeros_like(stored.trails[ends])
        else:
            keys = state_keys.reshape(len(ends), -1, 2)
            stored.trails[ends, : stretch.steps - 1] = (keys * (ended == 0)[:, :, None])[:, :-1]
            state_keys = keys[:, -1]
        stored.state_keys[ends] = self._or_unique(state_keys, ends)
        if stretch.drawn:
            stored.frame_keys[rows] = self._or_unique(frame_keys, rows)
        if layout.form.masked:
            self.masks[ends] = True if masks is None else masks.reshape(len(ends), -1) != 0

        taken = ended == terminated * 1  # up to the first termination
        rewards = xp.where(taken, rewards.reshape(taken.shape), 0)
        name = source_of(self._model)
        host.require(xp.isfinite(rewards), f"{name} returned a reward that is NaN or infinite.")
        stored.rewards[ends, : stretch.steps], stored.terminated[ends] = rewards, terminated.any(1)
        stored.steps[ends] = steps = taken.sum(1)
        if chances is None:
            stored.probabilities[ends] = xp.full_like(rewards[:, 0], 1 / layout.num_outcomes)
        else:
            chances = chances.reshape(len(slots), -1)
            host.require(
                (chances >= 0) & (abs(chances.sum(1) - 1) < 1e-3)[:, None],
                f"{name} returned probabilities that are negative or do not sum to 1 over a step.",
            )
            stored.probabilities[ends] = chances.reshape(-1)
        return steps[:: layout.num_outcomes] if simulated is None else simulated.reshape(-1)

    def _first_end(self, slots: Array) -> Array:
        return slots * self._slot_rows + (self.root_rows + self._kept_steps - 1)

    def _contents(self, states: States) -> Array:
        """Hashes that are equal for equal states, whether or not the model has merge keys."""
        key = self._merge_key(states)
        return hash_bytes(bytes_of(states)) if key is None else key

    def _merge_key(self, states: States) -> Array | None:
        return merge_hashes(self._model, states, self.device)

    def _or_unique(self, keys: Array | None, rows: Array) -> Array:
        """`keys`; or, if there are none, one for each of `rows` that equals no other."""
        if keys is not None:
            return keys
        serials = self._next_serial + arange(len(rows), rows)
        self._next_serial += len(rows)
        return hash_bytes(to_bytes(to_tensor(serials)))

    def _grow(self, slots: int) -> None:
        rows = slots * self._slot_rows
        self.rows = Rows(*(_extended(field, rows) for field in self.rows))
        self.masks = _extended(self.masks, rows)
        self._keys, self._last_used = _extended(self._keys, slots), _extended(self._last_used, slots)
        self._drawn = _extended(self._drawn, slots)
        self._states.extend(rows)


def _extended(array: Array, extra: int) -> Array:
    shape = (len(array) + extra, *array.shape[1:])
    longer = namespace(array).zeros(shape, dtype=array.dtype, device=array.device)
    longer[: len(array)] = array
    return longer
