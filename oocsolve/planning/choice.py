"""Choose the sequence of methods, by ranking what each declares. No method is known here by its name."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from oocsolve.driver.stage import QUICK_SECONDS, Stage
from oocsolve.methods import METHODS
from oocsolve.methods.base import Method, Role
from oocsolve.planning.stages import StageBuilder

# A direct method is worth this many times an iteration's time: it needs no luck, and it finds the rank and the
# condition. The second figure is for a factor in scratch, which spares fewer reads.
_DIRECT_PREMIUM, _SCRATCH_PREMIUM = 2.0, 1.25
# On a square matrix, an iteration is tried for a few sweeps if a direct method would take as long as this many.
_WORTH_A_TRIAL = 24
# An iteration yields to another of its kind only when its forecast is beyond this many sweeps.
_LEAST_PATIENCE = 300
# Whatever it forecasts, an iteration gives way once it has taken this many times a direct method's predicted time.
_LONGEST_TRIAL = 3
# A method that needs scratch space must save this long over one that needs none.
_SCRATCH_SECONDS = 0.3


@dataclass(frozen=True)
class Choice:
    """The stages in the order in which they take over, and the reason for the first."""

    stages: list[Stage]
    reason: str
    if_symmetric: list[Stage] = field(default_factory=list)
    """The stages that go before the others if A looks symmetric positive definite."""
    rounds: bool = False
    """Whether a new run uses the stages' `rounded` forms, which it does if their copy has room."""

    @property
    def seconds(self) -> float:
        """The time to expect, with an allowance for the luck that an iteration needs."""
        stage = next(stage for stage in self.stages if stage.method.role is not Role.SHORTCUT)
        return stage.seconds * (_DIRECT_PREMIUM if stage.iterates else 1)


def named(method: Method, builder: StageBuilder) -> Choice | None:
    """The user's method, and those that take over if it meets a matrix that it cannot solve."""
    first = builder.stage(method)
    if first is None:
        return None
    rescuers = _feasible(_successors(method) if method.may_refuse_data else [], builder)
    reason = f"{first.method.merit(builder.size)}." if method.chooses_ridge else "It was asked for."
    reason += _sentence_on(builder.lack_of_scratch(first))
    return Choice([first, *rescuers], reason, _symmetric_forms([method], builder))


def for_series(method: Method, builder: StageBuilder) -> Choice | None:
    """The method that gets the series which are left after a batch was fitted together, and its successors."""
    if (first := builder.stage(method)) is None:
        return None
    rescuers = _feasible(_successors(method), builder) if builder.options.method == "auto" else []
    reason = "A is small, so all series are fitted together, whatever their gaps."
    where = "" if builder.local else " The client does that, and the cluster gets any series that are left."
    return Choice([first, *rescuers], reason + where + _sentence_on(builder.lack_of_scratch(first)))


def automatic(builder: StageBuilder) -> Choice | None:
    """The rules of `auto`, in the order of docs/methods.md. None if no method fits."""
    ranking = _Ranking(builder)
    if (general := _general(ranking, builder)) is None:
        return None
    stages, reason = general
    symmetric = _symmetric(builder, ranking.first(Role.DIRECT))
    if symmetric:
        reason += f" If A looks symmetric positive definite, {symmetric[0].method.name} goes first."
    return Choice(_with_patience(stages), reason + ranking.lack_of_scratch(), symmetric)


def _general(ranking: _Ranking, builder: StageBuilder) -> tuple[list[Stage], str] | None:
    """The stages for any A, and the reason for the first."""
    direct, iteration = ranking.first(Role.DIRECT), ranking.first(Role.ITERATIVE)

    # 1. A shortcut goes before the direct method, if it can spare a read of A.
    if direct and (shortcut := ranking.shortcut_for(direct)):
        return [shortcut, *ranking.chain(direct)], f"{ranking.merit(shortcut)}."

    # 2. The direct method goes first if the problem is small, or if an iteration would gain little on it.
    if direct and not (iteration and ranking.is_worth_trying(iteration, direct)):
        return ranking.chain(direct), f"{ranking.merit(direct)}{ranking.limits}."
    if iteration is None:
        return None

    # 3. Otherwise the iteration that takes the fewest passes goes first.
    rest = ranking.before(direct, after=iteration) + ranking.chain(direct) if direct else ranking.after(iteration)
    if rest and builder.local and iteration.route.paging.all_resident and not builder.hold:
        holding = replace(builder, hold=True)
        return _general(_Ranking(holding), holding)
    against = f"{direct.method.name} is predicted to be slower" if direct else "No direct method fits"
    return [iteration, *rest], f"{against}, and {ranking.merit(iteration)}{ranking.limits}."


def _symmetric(builder: StageBuilder, general: Stage | None) -> list[Stage]:
    """The stages that are predicted to beat the `general` direct method on a symmetric positive definite A."""
    forms = _symmetric_forms([kind() for kind in METHODS.values()], builder)
    direct = min([*filter(None, [general]), *(form for form in forms if not form.iterates)], key=_rank, default=None)
    trials = [form for form in forms if form.iterates and (not direct or _is_slow(direct, form.seconds))]
    stages = _with_patience([*trials, *filter(None, [direct])])
    return [stage for stage in stages if stage is not general]


def parallel_methods() -> list[str]:
    """The names of the methods that run on a cluster, direct ones first."""
    kinds = sorted(METHODS.values(), key=lambda kind: kind.role is not Role.DIRECT)
    return [kind.name for kind in kinds if kind.parallel]


class _Ranking:
    """The stages of all methods that suit the problem and fit the budget, the best of each role first."""

    def __init__(self, builder: StageBuilder) -> None:
        self._builder = builder
        self._fitting = sorted(_fitting([kind() for kind in METHODS.values()], builder), key=_rank)
        # If every method needs a copy of A for which there is no room, the error from making it names the cause.
        usable = [stage for stage in self._fitting if not builder.lack_of_scratch(stage)]
        usable = usable or [stage for stage in self._fitting if not stage.needs.scratch]
        self._stages = {stage.method.stored_name: stage for stage in usable}

    def first(self, role: Role) -> Stage | None:
        return next((stage for stage in self._stages.values() if stage.method.role is role), None)

    def chain(self, stage: Stage) -> list[Stage]:
        """The stage, and those that it can hand over to."""
        return [stage, *filter(None, (self._stages.get(each.stored_name) for each in _successors(stage.method)))]

    def after(self, iteration: Stage) -> list[Stage]:
        """The first successor of each stage in turn, ending with one that refuses no data."""
        stages = [iteration]
        while stages.count(stages[-1]) == 1 and (following := self.chain(stages[-1])[1:]):
            stages.append(following[0])
        return stages[1:-1] if stages[-1].method.may_refuse_data else stages[1:]

    def shortcut_for(self, direct: Stage) -> Stage | None:
        """A shortcut that reads A from the same place as the direct method, unless that method is quick anyway.

        With batches there is none: they are planned where b, and not A, is most of the work.
        """
        shortcut = self.first(Role.SHORTCUT)
        is_quick = direct.seconds <= QUICK_SECONDS and direct.route.paging.all_resident
        if shortcut is None or is_quick or self._builder.batches > 1 or shortcut.route.copy is not direct.route.copy:
            return None
        return replace(shortcut, sweeps=1)  # If it succeeds, verification is all that it costs.

    def is_worth_trying(self, iteration: Stage, direct: Stage) -> bool:
        """The shape of a square matrix does not predict an iteration's time, so there a short trial is priced.

        An iteration on any other matrix that stays in memory takes one read, which a factor in scratch cannot beat.
        """
        if self._is_square:
            return direct.seconds > max(QUICK_SECONDS, _WORTH_A_TRIAL * iteration.sweep_seconds)
        if direct.needs.scratch and iteration.route.paging.all_resident:
            return True
        return _is_slow(direct, min(stage.seconds for stage in [iteration, *self.after(iteration)]))

    def before(self, direct: Stage, *, after: Stage) -> list[Stage]:
        """The iterations that can take over from another, and are also predicted to beat the direct method."""
        later = [] if self._is_square else dict.fromkeys(self.after(after))
        return [stage for stage in later if stage is not after and _is_slow(direct, stage.seconds)]

    def merit(self, stage: Stage) -> str:
        return stage.method.merit(self._builder.size)

    def lack_of_scratch(self) -> str:
        """A sentence on the best direct method, if scratch has no room for it; otherwise ""."""
        best = next((stage for stage in self._fitting if stage.method.role is Role.DIRECT), None)
        return _sentence_on(self._builder.lack_of_scratch(best)) if best else ""

    @property
    def limits(self) -> str:
        """A clause on what has narrowed the choice."""
        among = ", ".join(parallel_methods())
        return "" if self._builder.local else f"; on a cluster the choice is among the parallel methods: {among}"

    @property
    def _is_square(self) -> bool:
        return self._builder.size.n_rows == self._builder.size.n_cols


def _sentence_on(lack_of_scratch: str) -> str:
    return f" {lack_of_scratch}; name another folder to allow it." if lack_of_scratch else ""


def _is_slow(direct: Stage, iteration_seconds: float) -> bool:
    """Whether an iteration that is expected to take so long is worth trying before the direct method."""
    premium = _SCRATCH_PREMIUM if direct.needs.scratch else _DIRECT_PREMIUM
    return direct.seconds > max(QUICK_SECONDS, premium * iteration_seconds)


def _fitting(methods: list[Method], builder: StageBuilder) -> list[Stage]:
    """The stages of those methods that suit the problem and fit the budget."""
    return list(filter(None, (builder.stage(method) for method in methods if builder.considers(method))))


def _feasible(methods: list[Method], builder: StageBuilder) -> list[Stage]:
    """Those of the `_fitting` stages for which scratch has room."""
    return [stage for stage in _fitting(methods, builder) if not builder.lack_of_scratch(stage)]


def _symmetric_forms(methods: list[Method], builder: StageBuilder) -> list[Stage]:
    """With a ridge, a penalty or bounds the equations are those of AᴴA, so the symmetry of A is of no use."""
    size = builder.size
    if size.n_rows != size.n_cols or size.objective.is_penalised or size.extras:
        return []
    return _feasible(list(filter(None, (method.for_symmetric() for method in methods))), builder)


def _successors(method: Method) -> list[Method]:
    if unknown := set(method.hands_over_to) - set(METHODS):
        raise ValueError(f"The method {method.name} hands over to {min(unknown)!r}, which is not in METHODS.")
    return [METHODS[name]() for name in method.hands_over_to]


def _rank(stage: Stage) -> float:
    """Direct methods are ranked by time. Iterations are ranked by passes, which are the scarce resource.

    A method that takes the columns of b in turn is charged a pass for each.
    """
    if stage.method.role is Role.DIRECT:
        return stage.seconds + _SCRATCH_SECONDS * bool(stage.needs.scratch)
    return stage.sweeps * stage.turns


def _with_patience(stages: list[Stage]) -> list[Stage]:
    """Let each iteration give way when a later method is forecast to finish first."""
    patient = list(stages)
    for place, stage in enumerate(stages):
        if stage.iterates and (later := stages[place + 1 :]):
            direct = next((each.seconds for each in later if not each.iterates), math.inf) / stage.sweep_seconds
            patience = max(min(direct, _patience_with(stage, later[0])), 2)
            patient[place] = replace(stage, patience=patience, most_sweeps=_LONGEST_TRIAL * max(direct, 2))
    return patient


def _patience_with(stage: Stage, following: Stage) -> float:
    """The forecast, in sweeps, at which the next stage should take over from an iteration."""
    if following.method.may_refuse_data:  # Such a method is quick on hard data, if it can take that data at all.
        return following.seconds / stage.sweep_seconds
    if stage.method.may_refuse_data:  # The next stage is only there for data that this one refuses.
        return math.inf
    return max(_LEAST_PATIENCE, 4 * following.sweeps)  # Whatever slows this iteration slows the next, except noise.
