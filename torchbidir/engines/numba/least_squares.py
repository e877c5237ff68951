"""What CG and RLS share: setting up R·w = t before the solve and rescaling after it, with the adjoints.

`factors[k]` is the forgetting factor of k symbols ago, and R = gains[lag]·S + Σ_{d < lag} gains[d]·r_d·r_dᴴ.
"""

from torchbidir.engines.numba.algebra import add, clear, combine, dot, real_dot, scale, unit_scale
from torchbidir.engines.numba.jit import inline, routine
from torchbidir.engines.numba.lanes import Lanes, conj, fma, overlap, where
from torchbidir.engines.numba.records import Array, Record, Table
from torchbidir.engines.plan import UNIT_NORM


@inline
def set_up(plan: Table, old: Record, new: Record, received: Array, values: Record) -> None:
    """Everything but the matrix. Where `paused` is set, nothing is forgotten."""
    chips, lag, paused = plan.chips, plan.lag, new.paused > 0.0
    decay = where((new.signs[0] != 0.0) & ~paused, values.forgetting, 1.0)
    new.factors[0], new.gains[0] = decay, new.masses[0]
    for k in range(lag):
        new.factors[k + 1] = where(paused, 1.0, old.decays[k])
        new.decays[k] = new.factors[k]
        new.gains[k + 1] = fma(new.factors[k], new.gains[k], new.masses[k + 1])
    new.power = fma(decay, old.power, new.energy)

    clear(new.target, chips)
    for n in range(plan.pairs):
        cross, near = new.cross + n * chips, received - plan.ends[2 * n] * chips
        combine(cross, decay, old.cross + n * chips, conj(new.near_targets[n]), near, chips)
        if plan.symmetric:
            add(cross, conj(new.far_targets[n]), received - plan.ends[2 * n + 1] * chips, chips)
        add(new.target, new.rho[n], cross, chips)


@inline
def set_up_adjoint(
    plan: Table,
    old: Record,
    new: Record,
    received: Array,
    grad: Record,
    received_grad: Array,
    values_grad: Record,
) -> None:
    chips, lag, paused, decay = plan.chips, plan.lag, new.paused > 0.0, new.factors[0]
    for n in range(plan.pairs):
        cross_grad = grad.cross + n * chips
        grad.rho[n] += real_dot(new.cross + n * chips, grad.target, chips) / new.rescaled
        add(cross_grad, new.rho[n], grad.target, chips)
        grad.factors[0] += real_dot(old.cross + n * chips, cross_grad, chips)
        for end in range(1 + plan.symmetric):
            back = plan.ends[2 * n + end] * chips
            targets, targets_grad = (
                (new.far_targets, grad.far_targets) if end else (new.near_targets, grad.near_targets)
            )
            targets_grad[n] = dot(cross_grad, received - back, chips)
            if plan.input_grad:
                add(received_grad - back, targets[n], cross_grad, chips)
        scale(cross_grad, decay, cross_grad, chips)

    for k in range(lag - 1, -1, -1):
        grad.masses[k + 1] = grad.gains[k + 1]
        grad.gains[k] += new.factors[k] * grad.gains[k + 1]
        grad.factors[k] += fma(new.gains[k], grad.gains[k + 1], grad.decays[k])
        grad.decays[k] = where(paused, 0.0, grad.factors[k + 1])
    grad.masses[0] = grad.gains[0]
    values_grad.forgetting += where((new.signs[0] != 0.0) & ~paused, grad.factors[0], 0.0)
    grad.power = 0.0


@inline
def rescale(plan: Table, new: Record) -> None:
    new.rescaled = 1.0
    if plan.constraint == UNIT_NORM:
        new.rescaled = unit_scale(real_dot(new.filter, new.filter, plan.chips))
        scale(new.filter, new.rescaled, new.filter, plan.chips)
        scale(new.cross, new.rescaled, new.cross, plan.pairs * plan.chips)


@inline
def rescale_adjoint(plan: Table, new: Record, grad: Record) -> None:
    if plan.constraint == UNIT_NORM:
        chips, count = plan.chips, plan.pairs * plan.chips
        radial = real_dot(new.filter, grad.filter, chips) + real_dot(new.cross, grad.cross, count)
        combine(grad.filter, new.rescaled, grad.filter, -new.rescaled * radial, new.filter, chips)
        scale(grad.cross, new.rescaled, grad.cross, count)


@routine
def row_term_adjoint(
    plan: Table,
    new: Record,
    received: Array,
    d: int,
    weight: Lanes,
    u: Array,
    v: Array,
    grad: Record,
    received_grad: Array,
) -> tuple[Lanes, Lanes]:
    """Add the gradients of weight·gains[d]·Re(uᴴr_d·r_dᴴv), and return r_dᴴu and r_dᴴv."""
    chips, back = plan.chips, d * plan.chips
    along_u, along_v = dot(received - back, u, chips), dot(received - back, v, chips)
    grad.gains[d] += overlap(weight * along_u, along_v)
    if plan.input_grad:
        add(received_grad - back, weight * new.gains[d] * conj(along_v), u, chips)
        add(received_grad - back, weight * new.gains[d] * conj(along_u), v, chips)
    return along_u, along_v
