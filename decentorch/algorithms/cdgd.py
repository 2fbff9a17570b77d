"""Code-based distributed gradient descent."""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Generic, NamedTuple

from decentorch._checks import check_number
from decentorch.algorithms.base import DENSE_ONLY, Algorithm, Limits, Local, Plan, State
from decentorch.coding import GradientCode
from decentorch.coding.decoding import Decoding
from decentorch.errors import TopologyError, UsageError
from decentorch.mixing.base import Mixer
from decentorch.mixing.flat import Flat
from decentorch.mixing.mixers.coded import CodedMixer
from decentorch.mixing.mixers.surplus import Surplus
from decentorch.mixing.net import Net
from decentorch.topology import Topology

_WHOLE = "Decoding is exact only from whole, unrounded messages."
_LIMITS: Limits = {
    **DENSE_ONLY,
    "overlap": "Its messages hold the step's own update, so they cannot leave before it.",
    "wire": _WHOLE,
    "slices": _WHOLE,
}


@dataclass(frozen=True)
class _Coded(Algorithm[State], Generic[State]):
    code: GradientCode | None = None
    printed: bool = False
    epsilon: float = 0.0

    follows_churn = keeps_node_numbers = True

    def plan(self, topology: Topology) -> Plan:
        if not isinstance(self.code, GradientCode | None):
            raise UsageError(f"code must be a dt.GradientCode, not {self.code!r}.")
        check_number("epsilon", self.epsilon, most=1)
        if self.epsilon and not self.printed:
            raise UsageError("epsilon belongs to the printed update. Add printed=True, or drop it.")
        if self.printed and not topology.periodic:
            raise TopologyError(
                "The printed update needs a schedule that repeats. Drop printed=True."
            )
        return Plan(topology.with_weights("uniform"), "row", probes=self.printed)

    def limits(self) -> Limits:
        return _LIMITS

    def _mixer(self, x: Flat, net: Net) -> tuple[CodedMixer, float]:
        decoding = Decoding(self.code or GradientCode(net.size, 0), net.context.topology)
        return net.keep("model", CodedMixer(net.context, x, decoding)), decoding.stretch


class _State(NamedTuple):
    model: CodedMixer
    stretch: float
    before: Flat


@dataclass(frozen=True)
class CDGD(_Coded[_State]):
    """Step, then combine. With u_j node j's update, and a_i the weights that decode for node i:

    x_i <- sum_j |a_ij| / |a_i|_1  (x_j + sign(a_ij) c u_j)
    """

    def init(self, x: Flat, net: Net) -> _State:
        return _State(*self._mixer(x, net), x.zeros_like())

    def step(self, state: _State, x: Flat, local: Local, round: int) -> None:
        model, before = state.model, state.before.copy_(x)
        local.descend(scale=state.stretch)
        if model.minus is not None:
            model.minus.copy_(x).stretch_from_(before, -1.0)
        model.finish()
        if model.idle.any():
            x.add_(before, model.idle)


class _PrintedState(NamedTuple):
    model: CodedMixer
    stretch: float
    estimates: list[Flat]  # x+, which is the parameters; and x-, if the code has negative weights
    surpluses: list[tuple[Surplus, Mixer]]
    steps: list[Flat]
    before: Flat


@dataclass(frozen=True)
class PrintedCDGD(_Coded[_PrintedState]):
    """Update (6) of the paper, with two estimates x± at each node and a surplus y± for each:

    x± <- A_fit [x+; x-] + ε y± ∓ α g(x±)
    y± <- D y± + x± - A_fit [x+; x-] - ε y±
    """

    def init(self, x: Flat, net: Net) -> _PrintedState:
        model, stretch = self._mixer(x, net)
        estimates = [x] if model.minus is None else [x, net.keep("minus", x.zeros_like())]
        surpluses = []
        for sign, estimate in zip("+-", estimates, strict=False):
            surplus = net.keep(f"surplus{sign}", Surplus(estimate, self.epsilon))
            mixer = net.mixer(f"surplus{sign} messages", surplus.values, "column", "conserved")
            surpluses.append((surplus, mixer))
        steps = [x.zeros_like() for _ in estimates]
        return _PrintedState(model, stretch, estimates, surpluses, steps, x.zeros_like())

    def prepare(self, state: _PrintedState, x: Flat, local: Local, round: int) -> None:
        for minus in state.estimates[1:]:
            if round == 0:
                minus.copy_(x)
            if local.has_batch:
                state.steps[1].copy_(local.gradient(minus))

    def step(self, state: _PrintedState, x: Flat, local: Local, round: int) -> None:
        model, before, minuses = state.model, state.before.copy_(x), state.estimates[1:]
        # The inner optimizer moves only the parameters, so copy each estimate into them in turn.
        for point, step in zip([before, *minuses], state.steps, strict=True):
            x.copy_(point)
            local.descend(None if point is before else step)
            step.copy_(x).add_(point, -1)
        x.copy_(before)
        with ExitStack() as stack:
            for surplus, mixer in state.surpluses:
                stack.enter_context(surplus.around_mixing())
                mixer.finish()
            if model.minus is not None:
                model.minus.copy_(minuses[0])
            model.finish()
            for minus in minuses:
                minus.copy_(x)
        for estimate, step, sign in zip(state.estimates, state.steps, (1, -1), strict=False):
            estimate.add_(step, sign * state.stretch)

    def limits(self) -> Limits:
        reason = "The printed update's surplus would be lost. Drop printed=True."
        return {**_LIMITS, "open network": reason}
