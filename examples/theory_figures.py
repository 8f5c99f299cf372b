"""Draw the paper's theory on small MDPs: gradient variance against depth, and bias against model error.

python examples/theory_figures.py --out runs/theory
"""

import csv
from pathlib import Path

import torch
import tyro
from matplotlib.figure import Figure

from torchrl_stm import theory

VARIANTS = ("cumulative", "exponentiated")
DEPTHS = range(1, 11)
ERRORS = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1)
FIXED_ERROR, FIXED_DEPTH = 1e-2, 3
Row = dict[str, str | float]


def problem(chain: str, seed: int) -> tuple[theory.MDP, torch.Tensor]:
    mdp = theory.random_mdp(chain, seed=seed)
    # A seed of its own keeps theta independent of the MDP.
    return mdp, torch.rand(mdp.num_states, generator=torch.Generator().manual_seed(seed + 1000))


def variance_rows(chain: str, variant: str, seed: int) -> list[Row]:
    mdp, theta = problem(chain, seed)
    rows: list[Row] = []
    for depth in DEPTHS:
        policy = theory.tree_policy(mdp, theta, depth=depth, variant=variant)
        variance, ratio = theory.exact_variance(mdp, policy)
        bound = theory.variance_bound(mdp, depth=depth) if variant == "cumulative" else ""
        rows.append(
            {"chain": chain, "variant": variant, "depth": depth, "second_eigenvalue": mdp.second_eigenvalue()}
            | {"variance": variance, "signal_to_noise": ratio, "bound": bound}
        )
    return rows


def rate_row(chain: str, variant: str, seed: int) -> Row:
    rows = variance_rows(chain, variant, seed)
    rate = theory.decay_rate(DEPTHS, [row["variance"] for row in rows])
    eigenvalue = rows[0]["second_eigenvalue"]
    return {"chain": chain, "variant": variant, "seed": seed, "second_eigenvalue": eigenvalue, "rate": rate}


def bias_row(chain: str, depth: int, error: float, seed: int) -> Row:
    mdp, theta = problem(chain, seed)
    bias = theory.gradient_bias(mdp, theory.perturb(mdp, error, seed=seed), theta, depth=depth)
    size = float(theory.policy_gradient(mdp, theory.tree_policy(mdp, theta, depth=depth)).abs().max())
    bound = theory.bias_bound(mdp, error=error, depth=depth)
    return {"chain": chain, "depth": depth, "error": error, "bias": bias, "gradient": size, "bound": bound}


def column(rows: list[Row], name: str, **where: str | float) -> list:
    return [row[name] for row in rows if where.items() <= row.items()]


def draw_variance(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, variant in zip(figure.subplots(1, 2, sharey=True), VARIANTS, strict=True):
        for index, chain in enumerate(theory.CHAINS):
            variances = column(rows, "variance", chain=chain, variant=variant)
            eigenvalue = column(rows, "second_eigenvalue", chain=chain)[0]
            label = rf"{chain}, $|\lambda_2|$ = {eigenvalue:.2f}"
            axes.semilogy(DEPTHS, variances, "o", color=f"C{index}", label=label)
            axes.plot(DEPTHS, [variances[0] * eigenvalue ** (2 * (d - 1)) for d in DEPTHS], f"C{index}--")
        axes.plot([], [], "k--", label=r"$|\lambda_2|^{2(d-1)}$, matched at $d=1$")
        axes.set(title=variant.capitalize(), xlabel="depth $d$", xticks=DEPTHS)
        axes.legend()
    figure.axes[0].set_ylabel("exact gradient variance")
    return figure


def draw_bias(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(13, 4), layout="constrained")
    by_error, by_depth, relative = figure.subplots(1, 3)
    for chain in theory.CHAINS:
        by_error.loglog(ERRORS, column(rows, "bias", chain=chain, depth=FIXED_DEPTH), "o-", label=chain)
        biases = column(rows, "bias", chain=chain, error=FIXED_ERROR)
        sizes = column(rows, "gradient", chain=chain, error=FIXED_ERROR)
        by_depth.semilogy(DEPTHS, biases, "o-")
        relative.semilogy(DEPTHS, [bias / size for bias, size in zip(biases, sizes, strict=True)], "o-")
    bound = "the paper's bound, constant 1"
    by_error.plot(ERRORS, column(rows, "bound", chain="random", depth=FIXED_DEPTH), "k--", label=bound)
    by_depth.plot(DEPTHS, column(rows, "bound", chain="random", error=FIXED_ERROR), "k--")
    by_error.set(title=f"Depth {FIXED_DEPTH}", xlabel="model error", ylabel="gradient bias")
    for axes, label in ((by_depth, "gradient bias"), (relative, "bias / size of the true gradient")):
        axes.set(title=f"Model error {FIXED_ERROR}", xlabel="depth", ylabel=label, xticks=DEPTHS)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def write_table(path: Path, rows: list[Row]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows([f"{v:.5g}" if isinstance(v, float) else v for v in row.values()] for row in rows)


def main(out: Path = Path("runs/theory"), seed: int = 0) -> None:
    """Draw the paper's theory on small MDPs.

    Args:
        out: The folder for the figures and their numbers.
        seed: Picks the MDPs that are drawn. Rates are fitted on this seed and the next 19.
    """
    cases = [(chain, variant) for chain in theory.CHAINS for variant in VARIANTS]
    variances = [row for case in cases for row in variance_rows(*case, seed)]
    rates = [rate_row(*case, seed + offset) for case in cases for offset in range(20)]
    points = sorted({(FIXED_DEPTH, error) for error in ERRORS} | {(depth, FIXED_ERROR) for depth in DEPTHS})
    biases = [bias_row(chain, *point, seed) for chain in theory.CHAINS for point in points]

    out.mkdir(parents=True, exist_ok=True)
    for name, rows in (("variance", variances), ("rates", rates), ("bias", biases)):
        write_table(out / f"theory_{name}.csv", rows)
    draw_variance(variances).savefig(out / "theory_variance.png", dpi=110)
    draw_bias(biases).savefig(out / "theory_bias.png", dpi=110)

    print(f"{'chain':18}{'variant':15}fitted rate / |lambda_2|: median (range)")
    for chain, variant in cases:
        fitted, predicted = (
            torch.tensor(column(rates, name, chain=chain, variant=variant))
            for name in ("rate", "second_eigenvalue")
        )
        ratio = fitted / predicted
        print(f"{chain:18}{variant:15}{ratio.quantile(0.5):.2f} ({ratio.min():.2f} to {ratio.max():.2f})")
    print(f"Wrote the figures and tables to {out}")


if __name__ == "__main__":
    tyro.cli(main)
