"""Device mistakes, found without a GPU: a second CPU device stands in for one, and is held to CUDA's rules."""

import sys
from pathlib import Path

import pytest
import torch
from pytorch_lightning.strategies import SingleDeviceStrategy
from sklearn.linear_model import Ridge
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

import lightning_structdl as sd
from lightning_structdl.networks.towers import Towers
from lightning_structdl.simulation.catalogue import DESIGNS

GPU, PACKAGE = torch.device("cpu", 1), str(Path(sd.__file__).parent)
SHORT = {"training": sd.Training(steps=2)}
BETWEEN_DEVICES = {"copy_", "__set__", "_has_compatible_shallow_copy_type"}


def on_gpu(tensor):
    return vars(tensor).get("on_gpu", False)


def tensors_in(*values):
    """It runs twice for every torch call, for which torch's own `tree_leaves` is too slow."""
    found = []
    for value in values:
        if isinstance(value, (tuple, list)):
            found += tensors_in(*value)
        elif isinstance(value, dict):
            found += tensors_in(*value.values())
        elif isinstance(value, Tensor):
            found.append(value)
    return found


class PretendGPU(TorchFunctionMode):
    """Tracks which tensors would be on the GPU, and notes each line of `source` that CUDA would refuse."""

    def __init__(self, source=PACKAGE):
        super().__init__()
        self.source, self.mistakes, self.moved = source, set(), 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        attribute = getattr(getattr(function, "__self__", None), "__name__", None)
        if attribute == "device" and on_gpu(args[0]):
            return GPU
        if name == "_parse_to" and args and isinstance(args[0], Tensor) and on_gpu(args[0]):
            args = (GPU, args[0].dtype)  # Module.to(tensor) would read the true device.
        result = function(*args, **kwargs)
        tensors = tensors_in(*args, *kwargs.values())
        there = any(map(on_gpu, tensors))
        destination = self._destination(name, args, kwargs)
        if name in ("numpy", "__array__") and there:
            self._note("numpy() needs cpu() first")
        elif name == "__set__" and attribute == "data":
            args[0].on_gpu = on_gpu(args[1])
        elif destination is not None:
            there = destination == GPU
            self.moved += there
            if any(result is each for each in tensors) and on_gpu(result) != there:
                result = result.clone()
        elif there and name not in BETWEEN_DEVICES and self._mixes(name, args, tensors):
            self._note(f"{name} mixes devices")
        if there and kwargs.get("generator") is not None:
            self._note("a CPU generator cannot draw on the GPU")
        for each in tensors_in(result) if there else ():
            if not any(each is given for given in tensors):
                each.on_gpu = True
        return result

    @staticmethod
    def _destination(name, args, kwargs):
        if name == "cpu":
            return torch.device("cpu")
        asked = kwargs.get("device")
        if name in ("to", "type_as") and asked is None and len(args) > 1 and not isinstance(args[1], torch.dtype):
            asked = (GPU if on_gpu(args[1]) else "cpu") if isinstance(args[1], Tensor) else args[1]
        return None if asked is None else torch.device(asked)

    @staticmethod
    def _mixes(name, args, tensors):
        """CUDA takes scalars from the CPU, and indices too."""
        if name in ("__getitem__", "__setitem__"):
            return not on_gpu(args[0]) and any(map(on_gpu, tensors_in(args[1])))
        if name.startswith("new_") or name in ("expand_as", "view_as", "grad", "backward"):
            return False
        return any(each.ndim and not on_gpu(each) for each in tensors)

    def _note(self, what):
        frame = sys._getframe(2)
        while frame and not frame.f_code.co_filename.startswith(self.source):
            frame = frame.f_back
        if frame:
            self.mistakes.add(f"{frame.f_code.co_filename}:{frame.f_lineno}: {what}")


@pytest.fixture(autouse=True)
def _parameters_stay_where_their_data_are(monkeypatch):
    """A mode does not see a Parameter being made."""
    make = nn.Parameter.__new__

    def placed(kind, data=None, requires_grad=True):
        parameter = make(kind, data, requires_grad)
        parameter.on_gpu = data is not None and on_gpu(data)
        return parameter

    monkeypatch.setattr(nn.Parameter, "__new__", staticmethod(placed))


def mistakes(model, design, targets=None, source=PACKAGE, **roles):
    data = DESIGNS[design].data(0, 200, **{"folds": 2, "covariates": ["x0", "x1"], **roles})
    with PretendGPU(source) as mode:
        sd.fit(model, data, targets, strategy=SingleDeviceStrategy(GPU))
    assert mode.moved
    return sorted(mode.mistakes)


@pytest.mark.parametrize(
    "slip",
    [
        lambda y: y * torch.ones(y.shape[-1]),
        lambda y: y.new_tensor(y.detach().numpy()),
        lambda y: y + 0 * torch.arange(3.0)[(y > 0).long()].to(y),
    ],
)
def test_planted_mistakes_are_found(slip):
    class Careless(sd.Linear):
        def loss(self, y, t, theta):
            return super().loss(slip(y), t, theta)

    assert any(__file__ in each for each in mistakes(Careless(), "linear", source=__file__, covariates=[]))


def test_a_network_left_on_the_cpu_is_found(monkeypatch):
    monkeypatch.setattr(Towers, "to", lambda self, device: self)
    assert any("mlp.py" in each for each in mistakes(sd.Linear(**SHORT), "linear"))


@pytest.mark.parametrize("design", [name for name, each in DESIGNS.items() if each.model not in (sd.Linear, sd.NPIV)])
def test_every_model(design):
    assert not mistakes(DESIGNS[design].model(**SHORT), design, DESIGNS[design].target)


SLOPE = sd.AverageParameter("t")
CASES = {
    "clusters": ("clustered", {}, [sd.MarginalEffect(), sd.MarginalEffect(at=1.0), sd.Elasticity()]),
    "arms": ("binary", {}, [sd.Contrast(), sd.EffectOnTreated(), sd.OverlapEffect(), sd.MeanOutcome()]),
    "groups": ("linear", {}, [sd.ByGroup(SLOPE, "x0", bins=2), sd.Projection(SLOPE, "x1"), sd.Heterogeneity(SLOPE)]),
    "sorted": ("linear", {}, [sd.SortedEffects(SLOPE), sd.TargetingCurve(SLOPE, 0.5), sd.EffectCurve(SLOPE, "x0", 0)]),
    "control function": ("endogenous", {}, None),
    "selection": ("selection", {}, None),
    "scikit-learn first stage": ("endogenous", {"control_function": sd.ControlFunction(first_stage=Ridge())}, None),
    "restrictions": ("linear", {"restrictions": {"t": sd.Restriction(constant=True, lower=-5)}}, None),
    "own module": ("linear", {"network": sd.MLP(dropout=0.1, encoder=nn.Linear(2, 3))}, None),
    "adversary": ("endogenous", {"adversary": sd.Adversary(surrogate=True)}, None),
    "regressed": ("linear", {"lambda_estimator": sd.RegressedLambda()}, None),
    "randomized": ("binary", {"lambda_estimator": sd.RandomizedLambda()}, None),
    "constant": ("linear", {"lambda_estimator": sd.ConstantLambda()}, None),
}


@pytest.mark.parametrize("case", CASES)
def test_estimators_and_targets(case):
    design, options, targets = CASES[case]
    assert not mistakes(sd.Linear(**SHORT, **options), design, targets)


@pytest.mark.parametrize(("design", "learner"), [("binary", None), ("endogenous", ["linear", "trees", Ridge()])])
def test_stacks(design, learner, monkeypatch):
    monkeypatch.setattr(sd.Training, "default_steps", staticmethod(lambda rows: 2))
    monkeypatch.setattr("lightning_structdl.learners.ladders.EPOCH", 1)
    assert not mistakes(sd.Linear(learner=learner), design)


@pytest.mark.parametrize(
    "options",
    [{"sieve": sd.Polynomial()}, {"network": sd.MLP(), **SHORT}, {"network": sd.MLP(), "critic": sd.MLP(), **SHORT}],
)
def test_npiv(options):
    estimators = None if "critic" in options else ["optimal_plug_in", "cross_fitted_efficient_score"]
    assert not mistakes(sd.NPIV(estimators, **options), "endogenous")


@pytest.mark.parametrize("covariate", ["x0", "size"])
def test_difference_in_differences(covariate):
    panel = {"unit": "row // 4", "time": "row % 4", "t": "time > 1 + unit % 3", "size": "sqrt(unit)"}
    table = DESIGNS["linear"].draw(0, 200).reset_index(names="row")
    data = sd.CrossFitDataModule(table, "y", "t", covariate, derive=panel, unit="unit", time="time", folds=2)
    with PretendGPU() as mode:
        sd.fit(sd.DiD("not_yet", **SHORT), data, strategy=SingleDeviceStrategy(GPU))
    assert mode.moved and not mode.mistakes
