"""Each figure holds the numbers that it claims to show, and renders."""

import importlib
import io
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxcone as jc
from tests import reference

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

DIAGONAL = np.diag([5.0, 1.0, 3.0])


@pytest.fixture
def ax():
    yield from rendered_axes(None)


@pytest.fixture
def space():
    yield from rendered_axes("3d")


def rendered_axes(projection):
    figure = Figure(dpi=40)
    yield figure.add_subplot(projection=projection)
    figure.savefig(io.BytesIO())


@pytest.fixture(scope="module")
def solution():
    problem = jc.Eigenproblem(DIAGONAL, jc.Lorentz(3))
    start = np.array([1, 0.9, 0.1])
    return jc.solve(problem, jc.NaturalEquation(), start=start, history=True)


def spectrum_of(values, upper, hits, interior, complete=False):
    """A result with one row of padding, as under `jit`."""
    count = len(values)
    return jc.Spectrum(
        values=np.append(values, np.nan),
        upper=np.append(upper, np.nan),
        vectors=np.zeros((count + 1, 3)),
        residuals=np.zeros(count + 1),
        hits=np.array([*hits, 0]),
        interior=np.array([*interior, False]),
        count=np.array(count),
        complete=np.array(complete),
        converged=np.array(sum(hits)),
        overflow=np.array(False),
    )


def with_residuals(solution, residuals, status):
    return eqx.tree_at(
        lambda sol: (sol.history.residual, sol.steps, sol.status.code),
        solution,
        (np.array(residuals), np.array(len(residuals) - 1), np.array(int(status))),
    )


def curves(ax):
    return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def test_spectrum_shows_hits_and_where_the_eigenvectors_lie(ax):
    found = spectrum_of([3, 4, 5], [3, 4, 5], [70, 20, 10], [False, False, True])
    assert jc.plot.spectrum(found, ax) is ax
    assert curves(ax) == {
        "boundary": [[3, 70], [4, 20]],
        "interior": [[5, 10]],
    }
    assert ax.get_title() == "3 eigenvalues found"


def test_spectrum_shows_an_interval_and_no_counts_without_a_search(ax):
    found = spectrum_of([0, 2], [0.5, 2], [0, 0], [False, False], complete=True)
    (band,) = jc.plot.spectrum(found, ax).patches
    assert (band.get_x(), band.get_width()) == (0, 0.5)
    assert ax.get_title() == "Complete spectrum: 1 eigenvalue and 1 interval"
    assert not len(ax.get_yticks())


def test_two_spectra_overlay_and_close_values_keep_their_labels(ax):
    values = [1, 1.00001, 1.00002, 9]
    first = spectrum_of(values, values, [90, 5, 5, 5], [False] * 4)
    second = spectrum_of([1.01], [1.01], [7], [False])
    jc.plot.spectrum(first, ax, color="red", label="before")
    jc.plot.spectrum(second, ax, label="after")
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["before", "after", "boundary"]
    assert [line.get_color() for line in ax.lines] == ["red", "C1"]
    assert ax.get_ylim()[1] > 90
    texts = [text.get_text() for text in ax.texts]
    assert texts == ["1", "1.00001", "1.00002", "1.01", "9"]
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert not any(box.count_overlaps(boxes) > 1 for box in boxes)


def test_colour_and_label_are_passed_on(ax, space, solution):
    jc.plot.history([solution, solution], ax, color="red", label="runs")
    other = jc.plot.profiles({"a": [1]}, ax.twinx(), color="red", label="cold")
    jc.plot.cone(jc.Lorentz(3), ax=space, color="red", label="ice cream")
    assert {line.get_color() for line in [*ax.lines, *other.lines, *space.lines]} == {
        "red"
    }
    assert ax.get_legend_handles_labels()[1] == ["runs"]
    assert other.get_legend_handles_labels()[1] == ["cold a"]
    assert space.get_legend().get_texts()[0].get_text() == "ice cream"


@pytest.mark.parametrize(
    "cone",
    [jc.Exponential(), pytest.param(jc.Power(0.2).dual, marks=pytest.mark.slow)],
    ids=str,
)
def test_cone_draws_the_boundary_of_a_nonsymmetric_cone(space, cone):
    rim = np.transpose(jc.plot.cone(cone, ax=space).lines[0].get_data_3d())[::40]
    for ray in rim:
        np.testing.assert_allclose(reference.project(cone, ray), ray, atol=1e-9)
        beyond = ray + 1e-3 * (ray - rim.mean(axis=0))
        assert np.abs(reference.project(cone, beyond) - beyond).max() > 1e-6


def test_an_empty_spectrum(ax):
    jc.plot.spectrum(spectrum_of([], [], [], []), ax)
    assert ax.get_title() == "No eigenvalues found" and not ax.lines


def test_history_draws_each_run_and_names_failures(ax, solution):
    failed = with_residuals(solution, [1.0, 0.5], jc.Status.stalled)
    assert jc.plot.history({"good": solution, "bad": failed}, ax) is ax
    drawn = curves(ax)
    assert drawn["bad (stalled)"] == [[0, 1], [1, 0.5]]
    assert len(drawn["good"]) == solution.steps + 1
    assert drawn["good"][0] == [0, solution.history.residual[0]]


def test_history_of_a_batch_drops_the_padding(ax, solution):
    lane = with_residuals(solution, [1.0, 0.1, np.nan], jc.Status.solved)
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), lane)
    jc.plot.history(eqx.tree_at(lambda sol: sol.steps, batch, np.array([1, 0])), ax)
    assert list(curves(ax).values()) == [[[0, 1], [1, 0.1]], [[0, 1]]]


@pytest.mark.parametrize("residuals", [[0.0], [np.nan], [np.inf, np.nan], [1.0, 0.0]])
def test_history_with_residuals_that_have_no_logarithm(ax, solution, residuals):
    jc.plot.history(with_residuals(solution, residuals, jc.Status.solved), ax)
    zeros = [line for line in ax.lines if line.get_marker() == "v"]
    assert len(zeros) == residuals.count(0)
    assert np.isfinite(ax.get_ylim()).all()


def test_profiles_agree_with_their_definition(ax, rng):
    costs = rng.integers(1, 9, (3, 40)).astype(float)
    costs[rng.random(costs.shape) < 0.3] = np.nan
    costs[:, 0] = np.inf
    jc.plot.profiles(dict(zip("abc", costs, strict=True)), ax)
    best = np.fmin.reduce(costs)
    for row, curve in zip(costs, curves(ax).values(), strict=True):
        for factor, share in curve:
            assert share == np.mean((row < np.inf) & (row <= (factor + 1e-9) * best))
        assert curve[0][0] == 1 and curve[-1][1] == np.mean(row < np.inf)


@pytest.mark.parametrize(
    ("cone", "depth", "nearest"),
    [
        (jc.Lorentz(3), lambda x: x[0] - np.hypot(x[1], x[2]), [2, 1.2, 1.6]),
        (jc.Orthant(3), lambda x: np.min(x, axis=0), [0, 3, 4]),
    ],
)
def test_cone_draws_the_boundary_and_the_projection(space, cone, depth, nearest):
    assert jc.plot.cone(cone, np.array([-1.0, 3, 4]), space) is space
    rim, *_, projection = (np.roll(line.get_data_3d(), 1, 0) for line in space.lines)
    np.testing.assert_allclose(depth(rim), 0, atol=1e-9)
    np.testing.assert_allclose(projection[:, 0], nearest)


def test_basins_colour_each_eigenvector_as_its_eigenvalue(ax):
    problem = jc.Eigenproblem(DIAGONAL, jc.Lorentz(3))
    jc.plot.basins(problem, jc.NaturalEquation(), ax, resolution=41)
    legend = ax.get_legend()
    keys = {key.get_label()[-3:]: key.get_facecolor() for key in legend.get_patches()}
    pixels = ax.images[0].get_array()
    # The eigenvectors are (1, 1, 0) for 3, (1, 0, 1) for 4 and (1, 0, 0) for 5.
    for value, pixel in [(3, pixels[20, 40]), (4, pixels[40, 20]), (5, pixels[20, 20])]:
        assert np.corrcoef(pixel, keys[f"= {value}"][:3])[0, 1] > 0.9999
    assert sorted(ax.lines[0].get_xydata().tolist()) == [[-1, 0], [1, 0]]


def test_basins_do_not_split_an_eigenvalue_of_zero(ax):
    A = np.array([[4.0, -4, 2], [2, 3, -2], [-4, 3, -2]])
    problem = jc.Eigenproblem(A, jc.Lorentz(3))
    jc.plot.basins(problem, jc.NaturalEquation(), ax, resolution=20)
    labels = {text.get_text() for text in ax.get_legend().get_texts()}
    assert labels - {"not solved"} == {r"$\lambda$ = 0"}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda ax: jc.plot.spectrum([1.0], ax), TypeError, "`found` must be"),
        (lambda ax: jc.plot.history([1.0], ax), TypeError, "`solution` must be"),
        (lambda ax: jc.plot.profiles({"a": [1]}, ax.figure), TypeError, "`ax` must"),
        (lambda ax: jc.plot.profiles({"a": [0]}, ax), ValueError, "positive"),
        (lambda ax: jc.plot.profiles({"a": [1], "b": []}, ax), ValueError, "length"),
        (lambda ax: jc.plot.cone(jc.Lorentz(4)), ValueError, "dimension 3"),
        (lambda ax: jc.plot.cone(jc.Free(3)), ValueError, "no line"),
        (lambda ax: jc.plot.cone(jc.Lorentz(3), ax=ax), ValueError, "'3d'"),
        (lambda ax: jc.plot.basins(DIAGONAL), TypeError, "Eigenproblem"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(Figure().add_subplot())


def test_history_must_have_been_recorded(solution):
    with pytest.raises(ValueError, match="history=True"):
        jc.plot.history(eqx.tree_at(lambda sol: sol.history, solution, None))


def test_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "jaxcone.plot", raising=False)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("jaxcone.plot")
