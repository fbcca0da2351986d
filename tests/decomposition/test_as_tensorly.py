"""The same call gives TensorLy's types and shapes, and at least as good a fit."""

import inspect
import itertools
import warnings
from unittest import mock

import numpy as np
import pytest
import tensorly as tl
from routes import recorded_routes
from tensorly import decomposition as theirs
from tensorly.tenalg import multi_mode_dot

from sktucker import TuckerHOOI
from sktucker import decomposition as ours
from sktucker._kernels.backend import backend_of, to_numpy

SLACK = 5e-4
NAMES = ours.__all__
NON_NEGATIVE = ["non_negative_tucker", "non_negative_tucker_hals"]


def frozen(array):
    array.flags.writeable = False
    return array


X = frozen(np.random.default_rng(0).random((7, 6, 5)))
OBSERVED = frozen(np.random.default_rng(1).random(X.shape) > 0.2)


def call(library, name, *args, **kwargs):
    """Return the model and the errors."""
    if name != "partial_tucker":
        kwargs["return_errors"] = True
    if name == "non_negative_tucker_hals":
        kwargs.setdefault("n_iter_max", 8)
    with warnings.catch_warnings():
        warnings.simplefilter("error" if library is ours else "ignore")
        warnings.filterwarnings("ignore", module="tensorly")  # It makes some first sweeps.
        return getattr(library, name)(*args, **kwargs)


def form(value):
    """Describe the types, shapes and dtypes of a result."""
    if isinstance(value, (tuple, list, tl.tucker_tensor.TuckerTensor)):
        return type(value), [form(each) for each in value]
    return type(value), tuple(value.shape), value.dtype


def error(tensor, model, modes=None, weights=1):
    core, factors = model
    with tl.backend_context("numpy"):
        rebuilt = multi_mode_dot(to_numpy(core), list(map(to_numpy, factors)), modes)
    tensor = to_numpy(tensor).astype(float)
    return np.linalg.norm((tensor - rebuilt) * weights) / np.linalg.norm(tensor * weights)


def assert_as_tensorly(name, tensor, rank, **options):
    with recorded_routes() as routes:
        model, errors = call(ours, name, tensor, rank, **options)
    assert routes.ours
    expected, their_errors = call(theirs, name, tensor, rank, **options)
    assert form(model) == form(expected)
    assert type(errors) is list and type(errors[-1]) is type(their_errors[-1])
    limit = options.get("n_iter_max", 100)
    assert min(3, limit) <= len(errors) <= limit
    own, peer = (error(tensor, each, options.get("modes")) for each in (model, expected))
    assert own <= peer * (1 + SLACK) + 1e-6
    assert float(errors[-1]) == pytest.approx(own, abs=1e-4)
    return model


@pytest.mark.parametrize("name", NAMES)
def test_signatures(name):
    def parameters(library):
        signature = inspect.signature(getattr(library, name))
        return [(each.name, each.kind, each.default) for each in signature.parameters.values()]

    assert parameters(ours) == parameters(theirs)


@pytest.mark.parametrize("seed", range(60))
def test_seeded_calls_on_flat_spectra(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 13, rng.integers(2, 5))
    tensor = rng.standard_normal(shape) + rng.choice([0, 3])
    tensor = frozen(tensor.astype(rng.choice(["f4", "f8"]), order=rng.choice(["C", "F"])))
    modes = sorted(rng.permutation(len(shape))[: rng.integers(1, len(shape) + 1)].tolist())
    ranks = [int(rng.integers(1, shape[mode] + 1)) for mode in modes]
    options = {"init": str(rng.choice(["svd", "random"])), "random_state": seed}
    if len(modes) == len(shape):
        _, factors = assert_as_tensorly("tucker", tensor, ranks, **options)
    else:
        _, factors = assert_as_tensorly("partial_tucker", tensor, ranks, modes=modes, **options)
    for factor in factors:
        np.testing.assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-5)


def test_a_fit_goes_on_while_sweeps_gain():
    # Here the third sweep gains far more than the first two suggest.
    pines = tl.datasets.load_indian_pines().tensor.astype(float)
    _, errors = ours.tucker(pines - pines.mean(0), 10, return_errors=True)
    assert errors[-1] <= 0.54158 * (1 + SLACK)  # TensorLy's error, which takes seconds to find


@pytest.mark.parametrize("name", ["tucker", *NON_NEGATIVE])
@pytest.mark.parametrize("rank", [0.4, "same", 3, [5, 2, 2], (7, 6, 5), [np.int64(2)] * 3])
def test_kinds_of_rank(name, rank):
    core, factors = assert_as_tensorly(name, X, rank)
    assert name == "tucker" or min(each.min() for each in (core, *factors)) >= 0


@pytest.mark.parametrize("rank", [None, 6, [4, 4, 8], [4, 4, 30]])
def test_ranks_from_the_length_of_an_axis_on(rank):
    assert_as_tensorly("tucker", X, rank)


def test_a_rank_above_the_product_of_the_others_keeps_orthonormal_columns():
    core, (factor, *_) = assert_as_tensorly("tucker", X, [7, 2, 2])
    assert core.shape == (7, 2, 2)
    np.testing.assert_allclose(factor.T @ factor, np.eye(7), atol=1e-12)


@pytest.mark.parametrize(
    ("rank", "modes"), [([3], [1]), (2, (0, 2)), (None, [1]), ([3, 2], [-2, -1]), (2, None)]
)
def test_modes(rank, modes):
    assert_as_tensorly("partial_tucker", X, rank, modes=modes)


@pytest.mark.parametrize("init", ["svd", "random"])
def test_factors_come_in_the_order_of_the_modes(init):
    (core, factors), _ = ours.partial_tucker(X, [2, 3], [2, 0], init=init, random_state=0)
    (same, others), _ = ours.partial_tucker(X, [3, 2], [0, 2], init=init, random_state=0)
    np.testing.assert_equal([core, *factors], [same, *others[::-1]])


@pytest.mark.parametrize("dtype", ["i8", "u1", "?", "f4"])
def test_dtypes(dtype):
    assert_as_tensorly("tucker", (3 * X).astype(int).astype(dtype), [3, 3, 2])


@pytest.mark.parametrize("name", NON_NEGATIVE)
def test_non_negative_float32_with_unit_columns(name):
    _, factors = assert_as_tensorly(name, X.astype("f4"), [5, 2, 2], normalize_factors=True)
    np.testing.assert_allclose(np.hstack([np.linalg.norm(f, axis=0) for f in factors]), 1, 1e-5)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("tol", [0, None])
def test_without_a_tolerance_every_iteration_has_an_error(name, tol):
    _, errors = call(ours, name, X, [1, 1, 1], n_iter_max=30, tol=tol)
    assert len(errors) == 30 and max(np.diff(errors)) < 1e-12


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("n_iter_max", [1, 2])
def test_few_iterations_are_as_good_and_give_no_warning(name, n_iter_max):
    assert_as_tensorly(name, X, [3, 3, 2], n_iter_max=n_iter_max)


def test_the_estimators_warn_again_afterwards():
    ours.tucker(X, [3, 3, 2], n_iter_max=1)
    with pytest.warns(UserWarning, match="still improving"):
        TuckerHOOI((3, 3, 2), max_iter=1, tol=0).fit(X)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", [tl.tucker_tensor.TuckerTensor, tuple])
def test_a_given_start_is_used_and_left_as_it_is(name, kind):
    core, factors = tl.random.random_tucker(X.shape, [3, 3, 2], random_state=0, non_negative=True)
    start = kind((frozen(core), list(map(frozen, factors))))
    _, errors = call(ours, name, X, [3, 3, 2], init=start)
    assert all(kept is factor for kept, factor in zip(start[1], factors, strict=True))
    assert errors[0] != call(ours, name, X, [3, 3, 2])[1][0]
    assert_as_tensorly(name, X, [3, 3, 2], init=start)


@pytest.mark.parametrize("name", NAMES)
def test_random_states(name):
    def core(**options):
        return call(ours, name, X, [3, 3, 2], **options)[0][0]

    seeded = core(init="random", random_state=3)
    np.testing.assert_equal(core(init="random", random_state=np.random.RandomState(3)), seeded)
    assert not np.array_equal(core(init="random", random_state=4), seeded)
    with mock.patch("numpy.random.mtrand._rand", np.random.RandomState(3)):
        np.testing.assert_equal(core(), core())  # These must leave the global state alone.
        np.testing.assert_equal(core(init="random"), seeded)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("rank", [[7, 6, 5], [5, 2, 2]])
def test_results_are_writable_and_alias_nothing(name, rank):
    (core, factors), _ = call(ours, name, X, rank)
    assert all(each.flags.writeable for each in (core, *factors))
    assert not any(np.shares_memory(*two) for two in itertools.combinations([X, core, *factors], 2))


@pytest.mark.parametrize("name", NAMES)
def test_verbose(name, capsys):
    call(ours, name, X, [3, 3, 2])
    assert capsys.readouterr().out == ""
    call(ours, name, X, [3, 3, 2], verbose=True)
    assert "error" in capsys.readouterr().out


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("mask_dtype", ["?", "u1", "f4", "f8"])
def test_a_mask_marks_what_is_observed(dtype, mask_dtype):
    clean = tl.random.random_tucker(X.shape, [2, 2, 2], full=True, random_state=0)
    tensor, mask = frozen((clean * OBSERVED).astype(dtype)), OBSERVED.astype(mask_dtype)
    with recorded_routes() as routes:
        model, errors = call(ours, "tucker", tensor, [2, 2, 2], mask=mask)
    expected, _ = call(theirs, "tucker", tensor, [2, 2, 2], mask=mask)
    assert routes.ours and form(model) == form(expected)
    assert error(clean, model) <= min(error(clean, expected), 0.01)
    assert errors[-1] == pytest.approx(error(clean, model, weights=OBSERVED), abs=1e-5)


@pytest.mark.parametrize("hidden", [np.nan, np.inf, 1e9])
def test_a_mask_is_broadcast_and_hides_any_value(hidden):
    mask = OBSERVED[0]
    model, _ = call(ours, "tucker", np.where(mask, X, hidden), [2, 2, 2], mask=mask)
    same, _ = call(ours, "tucker", X, [2, 2, 2], mask=np.broadcast_to(mask, X.shape))
    np.testing.assert_equal(model.core, same.core)


def start():
    return tl.random.random_tucker(X.shape, [2, 2, 2], random_state=0, non_negative=True)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("tucker", lambda: {"tensor": X + 1j * X[::-1]}),
        ("tucker", lambda: {"tensor": np.ma.masked_array(X)}),
        ("tucker", lambda: {"fixed_factors": [1], "init": start()}),
        ("tucker", lambda: {"svd": tl.truncated_svd}),
        ("tucker", lambda: {"n_iter_max": 0}),
        ("tucker", lambda: {"n_iter_max": 1, "init": "random"}),
        ("tucker", lambda: {"mask": OBSERVED * 0.5}),
        ("tucker", lambda: {"mask": OBSERVED, "init": start()}),
        ("tucker", lambda: {"rank": [2, 2, 2, 2]}),
        ("tucker", lambda: {"rank": [9, 2, 2]}),
        ("partial_tucker", lambda: {"tensor": X[0, 0], "rank": [1]}),
        ("partial_tucker", lambda: {"rank": iter([2, 2, 2])}),
        ("non_negative_tucker", lambda: {"rank": [2, 2, 6], "init": "random"}),
        ("non_negative_tucker", lambda: {"n_iter_max": 0}),
        ("non_negative_tucker_hals", lambda: {"fixed_modes": [0], "init": start()}),
        ("non_negative_tucker_hals", lambda: {"sparsity_coefficients": [0.1, None, 0]}),
        ("non_negative_tucker_hals", lambda: {"core_sparsity_coefficient": 0.1}),
    ],
)
def test_calls_that_are_passed_on(name, changes):
    def run(library):
        options = {"tensor": X, "rank": [2, 2, 2], "n_iter_max": 3, "random_state": 0} | changes()
        result = getattr(library, name)(**options)
        core, factors = result[0] if name == "partial_tucker" else result
        return [core, *factors]

    with recorded_routes() as routes:
        np.testing.assert_equal(run(ours), run(theirs))
    assert routes.theirs == [name] and not routes.ours


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "changes",
    [
        {"tensor": X.astype("f2")},
        {"tensor": np.where(OBSERVED, X, np.nan)},
        {"rank": [2, 2]},
        {"rank": "half"},
        {"svd": "unknown"},
        {"init": "unknown"},
        {"mask": OBSERVED[:2]},
        {"init": "random", "random_state": "seed"},
    ],
)
def test_bad_calls_raise_tensorlys_errors(changes):
    options = {"tensor": X, "rank": [2, 2, 2]} | changes
    with pytest.raises(Exception) as expected:
        theirs.tucker(**options)
    with pytest.raises(expected.type) as raised:
        ours.tucker(**options)
    assert str(raised.value) == str(expected.value)


@pytest.fixture
def torch():
    module = pytest.importorskip("torch")
    with tl.backend_context("pytorch"):
        yield module


@pytest.mark.parametrize("name", NAMES)
def test_pytorch(torch, name):
    assert_as_tensorly(name, torch.tensor(X, dtype=torch.float32), [5, 2, 2])


def test_a_pytorch_mask(torch):
    expected = ours.tucker(torch.tensor(X * OBSERVED), 2, mask=torch.tensor(OBSERVED))
    with tl.backend_context("numpy"):
        same = ours.tucker(X, 2, mask=OBSERVED)
    assert error(X, expected) == pytest.approx(error(X, same), rel=1e-3)


@pytest.mark.parametrize("ranks", [[16, 8], [5, 11], [32, 16]])
def test_a_convolution_kernel_under_no_grad(torch, ranks):
    values = np.random.default_rng(0).standard_normal((32, 16, 3, 3), dtype=np.float32)
    kernel = torch.nn.Parameter(torch.tensor(values))
    with torch.no_grad():
        core, _ = assert_as_tensorly("partial_tucker", kernel, ranks, modes=[0, 1])
        core += 1
    assert not core.requires_grad
    np.testing.assert_equal(kernel.detach().numpy(), values)


@pytest.mark.filterwarnings("ignore")
def test_gradients_flow(torch):
    tensor = torch.tensor(X, requires_grad=True)
    ours.tucker(tensor, [2, 2, 2]).core.square().sum().backward()
    assert tensor.grad.abs().max() > 0


@pytest.mark.filterwarnings("ignore")
def test_an_array_of_another_backend_is_passed_on(torch):
    with tl.backend_context("numpy"), mock.patch.object(theirs, "tucker") as peer:
        assert ours.tucker(torch.tensor(X), [2, 2, 2]) is peer.return_value


@pytest.mark.parametrize("name", ["tucker", "non_negative_tucker"])
def test_jax(name):
    tensor = pytest.importorskip("jax.numpy").asarray(X, "float32")
    # TensorLy's own way to load this backend would turn on 64-bit mode for later tests.
    with tl.backend_context(backend_of(tensor)):
        assert_as_tensorly(name, tensor, [5, 2, 2], n_iter_max=3)
