"""The gallery's presets against their answers, with a picture of each."""

import io
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from PIL import Image

import mfgtorch as mfg
from experiments import answers, chains
from experiments.best_response import distance_from_best_response
from experiments.runs import in_parallel, markdown, parser
from experiments.savers import Savers
from experiments.transition import after_shock
from experiments.wide_answers import best_paths_error, congestion_error, feedback_of
from mfgtorch.config import compose
from mfgtorch.model import Model
from mfgtorch.policies import distance, laws_over
from mfgtorch.randomness import normal, stream
from mfgtorch.reporting.gatherings import COLOURS, density, draw_planar, save_crowds, save_goals
from mfgtorch.reporting.plotting import CONTINUOUS, DISCRETE, LEARNED, finish, panels, save
from mfgtorch.runs.description import build
from mfgtorch.storage import write_atomically

SEEDS = range(3)
_RANDOM = ("portfolio", "merton")  # they are cheap enough for several seeds, and the grid has none
KAPPAS = (0.4, 0.7, 0.9, 1.0, 1.1, 1.2, 1.3, 1.5, 1.8, 2.2)
_QUIET = mfg.Settings(progress=False)
_WALKERS, _BETWEEN = 400, 3  # in the animation, and its frames for each step


def cournot(game: mfg.Cournot, result: mfg.Result, picture: Path | None) -> float:
    exact, field = answers.cournot(game, result.config["lambda_se"]), result.mean_field
    if picture:
        figure, (sales, market) = panels(1, 2, 4.6, 3.5)
        x, times = exact.x[exact.x < game.high], np.linspace(0, game.T, game.N + 1)
        for step, colour in zip((0, game.N // 2, 4 * game.N // 5), COLOURS, strict=False):
            law = result.policy(step, torch.from_numpy(x)[:, None], field[step])
            sales.plot(x, law.mean[:, 0], c=colour, lw=3, alpha=0.5, label=f"t = {times[step]:.3g}")
            sales.plot(x, exact.action[step, : len(x)], "--", c=colour, lw=1)
        output = [float(crowd.alive * crowd.action_mean) for crowd in field][:-1]
        market.plot(times, field.alive, c=LEARNED, lw=3, alpha=0.5, label="producers who remain")
        market.plot(times[:-1], output, c=DISCRETE, lw=3, alpha=0.5, label="total output")
        market.plot(times, exact.mass.sum(1), "k--", lw=1, label="exact")
        market.plot(times[:-1], (exact.mass[:-1] * exact.action).sum(1), "k--", lw=1)
        finish(sales, "Sales (dashed: exact)", "reserve", "mean action")
        finish(market, "The market", "time", "")
        save(figure, picture)
    return exact.error_of(result)


def portfolio(game: mfg.Portfolio, result: mfg.Result, picture: Path | None) -> float:
    return _investors(game, result, picture, answers.portfolio, "Holding of the stock")


def merton(game: mfg.Merton, result: mfg.Result, picture: Path | None) -> float:
    return _investors(game, result, picture, answers.merton, "Share of wealth in the stock")


def _investors(
    game: Any, result: mfg.Result, picture: Path | None, answer: Callable[[Any], float], title: str
) -> float:
    exact, field = answer(game), result.mean_field
    held = torch.stack([crowd.actions.flatten() for crowd in field][:-1]).numpy()
    if picture:
        figure, (wealth, holding) = panels(1, 2, 4.6, 3.5)
        times = np.linspace(0, game.T, game.N + 1)
        means = torch.stack([crowd.mean.flatten() for crowd in field])
        wealth.plot(times, means[:, :24], c=LEARNED, alpha=0.4, lw=1)
        bands = np.quantile(held, [0.025, 0.975], axis=1)
        holding.fill_between(
            times[:-1], *bands, color=LEARNED, alpha=0.4, label="learned: 95% of agents"
        )
        holding.axhline(exact, c="k", ls="--", lw=1, label="published")
        holding.plot(times[:-1], held.mean(1), "o", c=LEARNED, label="learned: the mean")
        holding.axhline(answer(replace(game, theta=0)), c=CONTINUOUS, ls=":", label="with θ = 0")
        holding.set_ylim(0, 1.3 * exact)
        finish(wealth, "Mean wealth in 24 scenarios", "time", "wealth")
        finish(holding, title, "time", "action")
        save(figure, picture)
    return float(np.sqrt(((held / exact - 1) ** 2).mean()))


def cucker_smale(game: mfg.CuckerSmale, result: mfg.Result, picture: Path | None) -> float:
    if picture:
        figure, pair = panels(1, 2, 4.6, 3.5)
        for axes, step in zip(pair, (0, game.N), strict=True):
            x = result.mean_field[step].particles[0, :1500]
            axes.plot(*x.T, ".", c=LEARNED, ms=3, alpha=0.5)
            axes.set(xlim=(-5, 5), ylim=(-3.5, 3.5))
            finish(axes, f"The flock at t = {step * game.T / game.N:g}", "position", "velocity")
        save(figure, picture)
    return distance_from_best_response(game, result, [(-8, 8), (-5, 5)], [(-10, 10)])


def quadcopters(game: mfg.Quadcopters, result: mfg.Result, picture: Path | None) -> float:
    if picture:
        figure, (above, tilts) = panels(1, 2, 4.6, 4.0)
        x = torch.stack([crowd.particles[0, :150] for crowd in result.mean_field])
        above.add_patch(Circle(game.place, game.radius, color="0.8", label="the pillar"))
        above.plot(x[..., 0], x[..., 1], c=LEARNED, lw=0.6, alpha=0.25)
        times = np.linspace(0, game.T, game.N + 1)
        for step, colour in zip((0, 2 * game.N // 3, game.N), COLOURS, strict=False):
            above.plot(*x[step, :, :2].T, ".", c=colour, ms=4, label=f"t = {times[step]:g}")
        above.set_aspect("equal")
        for axis, name, colour in zip((3, 4, 5), ("yaw", "pitch", "roll"), COLOURS, strict=False):
            bands = np.quantile(x[..., axis], [0.05, 0.95], axis=1)
            tilts.fill_between(times, *bands, color=colour, alpha=0.4, label=name)
        finish(above, "The swarm from above", "x", "y")
        finish(tilts, "Angles of 90% of the swarm", "time", "radians")
        save(figure, picture)
    return best_paths_error(game, feedback_of(result.policy))


def congestion(game: mfg.Congestion, result: mfg.Result, picture: Path | None) -> float:
    act = feedback_of(result.policy)
    print(f"congestion: {congestion_error(game, act, continuous=True):.2%} from -αx", flush=True)
    return congestion_error(game, act)


def segregation(game: Any, result: mfg.Result, picture: Path | None) -> float:
    if picture:
        save_crowds(result.mean_field, game.T / game.N, result.policy.layout.names, picture)
    temperature, each = result.config["lambda_se"], result.populations.items()
    return max(answers.segregation(game.games[n], temperature).error_of(own) for n, own in each)


def anarchy(game: mfg.Anarchy, result: mfg.Result, picture: Path | None) -> float:
    """The largest error of the two final means and the two costs that are known for N = 50."""
    assert result.anarchy is not None
    if picture:
        save_goals(result.anarchy, game.T / game.N, picture)
    both = result.anarchy.nash, result.anarchy.planner
    figures = [(float(own.mean_field.mean[-1]), own.metrics.value or 0.0) for own in both]
    return float(np.abs(np.divide(figures, [(0.73772, -3.55826), (0.40025, -3.40813)]) - 1).max())


def epidemic(game: mfg.Epidemic, result: mfg.Result, picture: Path | None) -> float:
    temperature = result.config["lambda_se"]
    if picture:
        entropy, quiet = mfg.ShannonEntropy(temperature), mfg.Settings(progress=False)
        planned = mfg.solve(game, entropy, goal="planner", settings=quiet)
        figure, (ill, careful) = panels(1, 2, 4.6, 3.5)
        for name, run, style in (("equilibrium", result, "-"), ("planner", planned, "--")):
            table = run.to_xarray()
            label = f"{name}, value {run.metrics.value:.3g}"
            ill.plot(table.time, table.density.sel(x0=1), style, c=DISCRETE, label=label)
            for state, who, colour in ((0, "susceptible", LEARNED), (1, "infected", DISCRETE)):
                shares = table.action_mean.sel(x0=state)
                careful.plot(table.time, shares, style, c=colour, label=who * (run is result))
        finish(ill, "The share that is ill", "day", "")
        finish(careful, "The share that keeps distance", "day", "")
        save(figure, picture)
    return chains.epidemic(game, temperature).error_of(result)


def market_maker(game: mfg.MarketMaker, result: mfg.Result, picture: Path | None) -> float:
    exact = chains.market_maker(game, result.config["lambda_se"])
    if picture:
        figure, (quotes, stocks) = panels(1, 2, 4.6, 3.5)
        table, held = result.to_xarray(), np.arange(-game.limit, game.limit + 1)
        for side, (name, open_) in enumerate((("bid", held < held[-1]), ("ask", held > held[0]))):
            own, known = (
                each[game.N // 2, open_, side] for each in (table.action_mean, exact.action)
            )
            quotes.plot(held[open_], own, "o", c=COLOURS[side], label=name)
            quotes.plot(held[open_], known, "k--", lw=1)
        for step, colour in zip((game.N // 5, game.N // 2, game.N), COLOURS, strict=False):
            label = f"t = {step * game.T / game.N:g}"
            stocks.plot(held, table.density[step], "o", c=colour, label=label)
            stocks.plot(held, exact.mass[step], "--", c=colour, lw=1)
        finish(quotes, "Quotes half-way (dashed: exact)", "inventory", "distance from the price")
        finish(stocks, "The dealers", "inventory", "share")
        save(figure, picture)
    return exact.error_of(result)


def evacuation(game: mfg.Evacuation, result: mfg.Result, picture: Path | None) -> float:
    if picture:
        _animate(game, result, picture.with_suffix(".gif"))
    return _against_finer_grid(game, result)


def kuramoto(game: mfg.Kuramoto, result: mfg.Result, picture: Path | None) -> float:
    return _against_finer_grid(game, result)


def synchrony(picture: Path) -> None:
    """Down the list of κ, each run from the one before."""
    game, entropy, result = mfg.Kuramoto(bias=0.2, T=24, N=160), mfg.ShannonEntropy(0.1), None
    figure, (paths, middle) = panels(1, 2, 4.6, 3.5)
    for kappa in reversed(KAPPAS):
        result = mfg.solve(
            replace(game, kappa=kappa), entropy, start=result, settings=mfg.Settings(progress=False)
        )
        order, shade = answers.order_of(result), 0.15 + 0.85 * KAPPAS.index(kappa) / len(KAPPAS)
        label = f"κ = {kappa}" if kappa in (KAPPAS[0], KAPPAS[-1]) else None
        paths.plot(np.linspace(0, game.T, game.N + 1), order, c=LEARNED, alpha=shade, label=label)
        middle.plot(kappa, order[game.N // 2], "o" if result.converged else "x", c=LEARNED)
        print(
            f"κ = {kappa}: order {order[game.N // 2]:.3f}, converged {result.converged}", flush=True
        )
    published, stepped = answers.onset(game)
    middle.axvline(published, c="k", ls="--", lw=1, label="published threshold")
    middle.axvline(stepped, c=DISCRETE, ls=":", label="the same for this time step")
    paths.set_ylim(top=0.87)
    finish(paths, "Synchrony over time", "time", "|E exp(iX)|")
    finish(middle, "Synchrony half-way", "κ", "|E exp(iX)|")
    save(figure, picture)


def stationary_kuramoto(game: Any, result: mfg.Result, picture: Path | None) -> float:
    if picture:
        figure, (axes,) = panels(1, 1, 5.2, 3.6)
        for kappa in sorted({*KAPPAS, 1.05, 1.15}):
            run = mfg.solve(replace(game, kappa=kappa), mfg.ShannonEntropy(0.1), settings=_QUIET)
            axes.plot(kappa, answers.order_of(run)[0], "o" if run.converged else "x", c=LEARNED)
        published, stepped = answers.onset(game)
        kappas = np.r_[KAPPAS[0], stepped + (KAPPAS[-1] - stepped) * np.linspace(0, 1, 14) ** 2]
        exact = [answers.stationary_order(replace(game, kappa=kappa), 64) for kappa in kappas]
        axes.plot(kappas, exact, "k--", lw=1, label="by a Fourier series")
        axes.axvline(published, c=DISCRETE, ls=":", label="threshold in continuous time")
        finish(axes, "Stationary synchrony", "κ", "|E exp(iX)|")
        save(figure, picture)
    return abs(answers.order_of(result)[0] / answers.stationary_order(game) - 1)


def huggett(game: mfg.Huggett, result: mfg.Result, picture: Path | None) -> float:
    if picture:
        save(result.plot(), picture)
    return Savers(game, 3.0).steady(0.02, 0.047).error_of(result)


def aiyagari(game: mfg.Aiyagari, result: mfg.Result, picture: Path | None) -> float:
    exact = Savers(game, 8.0).steady(0.04, 0.049)
    if picture:
        save(result.plot(), picture)
        _recession(replace(game, dt=1.0), picture.with_stem("aiyagari_transition"))
    return exact.error_of(result)


def _recession(economy: mfg.Aiyagari, picture: Path) -> None:
    steady = mfg.solve(economy, mfg.NoEntropy(), settings=_QUIET)
    game, start = after_shock(economy, steady, -0.05, 0.8, 60), time.process_time()
    result = mfg.solve(game, mfg.NoEntropy(), start=steady, settings=_QUIET)
    seconds, flow = time.process_time() - start, result.mean_field
    exact, rates = Savers(economy, 8.0).steady(0.04, 0.049), np.ravel(flow.price)  # type: ignore[arg-type]
    excess = max(map(abs, Savers(game, 8.0).excesses(rates.tolist(), exact, exact)))
    print(f"{result}\n{seconds:.2g} s; the reference's excess demand: {excess:.2g}", flush=True)
    figure, grid = panels(1, 3, 4.2, 3.3)
    curves: dict[str, Any] = {
        "Interest rate": rates,
        "Capital": [float(crowd.mean[0, 0, 0]) for crowd in flow],
        "Consumption": [float(crowd.action_mean) for crowd in flow][:-1],
    }
    still = steady.mean_field[0]
    levels = (still.price, still.mean[..., 0], still.action_mean)
    for axes, (title, curve), level in zip(grid, curves.items(), levels, strict=True):
        axes.plot(curve, c=LEARNED)
        axes.axhline(float(level), c=CONTINUOUS, ls=":", label="steady state")
        finish(axes, title, "year", "")
    save(figure, picture)


def _against_finer_grid(game: mfg.Game, result: mfg.Result) -> float:
    finer = mfg.Settings(tolerance=(result.error_estimate or 0.02) / 2, progress=False)
    exact = mfg.solve_on_grid(game, mfg.ShannonEntropy(result.config["lambda_se"]), settings=finer)
    field = exact.mean_field
    own = (result.policy(s, field.probes(s), result.mean_field[s]) for s in range(game.N))
    return distance(own, laws_over(exact.policy, field), field).action


def _animate(game: mfg.Evacuation, result: mfg.Result, path: Path) -> None:
    """Some walkers, over the density of all."""
    model, field, generator = Model(game), result.mean_field, stream(0)
    x, ends = model.start(normal(generator, 1, _WALKERS, 2)), np.array([[0.0, 1.0]] * 2)
    tables = [density(field, step, ends) for step in range(game.N + 1)]
    figure, (room, curve) = panels(1, 2, 4.0, 3.8)
    times, frames = np.linspace(0, game.T, game.N + 1), []
    for step, (t, crowd) in enumerate(zip(model.times, field, strict=False)):
        law, noise = result.policy(step, x, crowd), normal(generator, *x.shape)
        ahead, _, gone = model.step(t, x, law, crowd, noise, field.common[step])
        assert gone is not None
        ahead[..., 0] = torch.where(gone, 2 - ahead[..., 0], ahead[..., 0])  # out through the door
        for share in np.arange(_BETWEEN) / _BETWEEN:
            table, now = (
                (1 - share) * tables[step] + share * tables[step + 1],
                times[step] + share * model.delta,
            )
            _draw_room(
                room, game, table, torch.lerp(x, ahead, float(share))[0], 1.6 * tables[0].max()
            )
            curve.clear()
            curve.plot(times, field.alive, c=LEARNED)
            curve.plot(now, np.interp(now, times, field.alive), "o", c=CONTINUOUS)
            finish(curve, "Share still in the room", "time", "")
            figure.canvas.draw()
            frames.append(Image.fromarray(np.array(figure.canvas.buffer_rgba())).convert("RGB"))  # type: ignore[attr-defined]
        x = ahead[~gone][None]
    palette, buffer = frames[len(frames) // 3].quantize(48), io.BytesIO()
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(buffer, "GIF", save_all=True, append_images=rest, duration=110, loop=0)
    write_atomically(path, buffer.getvalue())


def _draw_room(axes: Axes, game: mfg.Evacuation, table: Any, x: torch.Tensor, top: float) -> None:
    axes.clear()
    draw_planar(axes, {LEARNED: table}, np.array([[0.0, 1.0]] * 2), top)
    axes.plot(*x.T, ".", c="0.1", ms=3)
    low, high = 0.5 - game.door / 2, 0.5 + game.door / 2
    axes.plot([1, 1, 0, 0, 1, 1], [high, 1, 1, 0, 0, low], c="k", lw=2.5)
    axes.set(xlim=(-0.02, 1.12), ylim=(-0.02, 1.02), aspect="equal")
    axes.set_title("An evacuation in equilibrium", fontsize=11)
    axes.axis("off")


GAMES: dict[str, Any] = {
    check.__name__: check
    for check in (
        congestion,
        quadcopters,
        evacuation,
        portfolio,
        merton,
        cucker_smale,
        kuramoto,
        segregation,
        cournot,
        anarchy,
        epidemic,
        market_maker,
        huggett,
        aiyagari,
        stationary_kuramoto,
    )
}


def measure(task: tuple[str, int, Path]) -> tuple[float, float, bool, float]:
    """The error, the run's own estimate of it, whether it converged, and its seconds."""
    name, seed, out = task
    if name == "synchrony":
        synchrony(out / "kuramoto.png")
        return 0.0, 0.0, True, 0.0
    job, start = build(compose([f"model={name}", "progress=false"])), time.process_time()
    result = mfg.solve(job.problem, job.entropy, settings=job.settings, seed=seed, goal=job.goal)
    seconds = time.process_time() - start
    error = GAMES[name](job.problem, result, None if seed else out / f"{name}.png")
    return error, result.error_estimate or np.inf, result.converged, seconds


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", default=["synchrony", *GAMES], help="some of them")
    given = arguments.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    tasks = [(n, seed, given.out) for n in given.names for seed in (SEEDS if n in _RANDOM else [0])]
    runs, rows = in_parallel(measure, tasks), []
    for name in (name for name in given.names if name in GAMES):
        own = [run for task, run in zip(tasks, runs, strict=True) if task[0] == name]
        errors, estimates, converged, seconds = np.array(own).T
        rows.append(
            {
                "preset": name,
                "error": f"{np.median(errors):.2%} / {errors.max():.2%}",
                "median estimate": f"{np.median(estimates):.2%}",
                "converged": f"{converged.sum():.0f}/{len(own)}",
                "median seconds": float(np.median(seconds)),
            }
        )
    print(markdown(rows) if rows else "")


if __name__ == "__main__":
    main()
