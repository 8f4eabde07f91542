"""scikit-learn's estimator protocol. Only the methods that scikit-learn calls import it."""

import inspect
import sys
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self, SupportsIndex

import numpy as np
from numpy.typing import NDArray

from gakde._model.kernel_mixture import KernelMixture
from gakde._model.mixture import Mixture
from gakde.exceptions import ModelFileError, NotFittedError

# Pickles of every version must load for ever. Raise this when a parameter or a fitted attribute
# is added, renamed or given a new meaning, and convert the older states in `__setstate__`.
STATE_VERSION = 4
# scikit-learn's word for a metadata request that is to stay as it is.
UNCHANGED = "$UNCHANGED$"
LONGEST_REPR = 40

Request = bool | str | None
Requests = Mapping[str, Mapping[str, Request]]


class Estimator:
    """Parameters are the constructor's arguments, stored untouched and checked in `fit`."""

    mixture_: Any
    _mixture_class: type[Mixture] = KernelMixture
    _allows_nan = False
    _kind: ClassVar[str | None]  # scikit-learn's `estimator_type`
    # For each method, whether a meta-estimator should pass it each of its arguments about rows.
    _requests: Requests = MappingProxyType(
        {"fit": dict.fromkeys(("sample_weight", "groups", "counts"))}
    )

    @property
    def n_features_in_(self) -> int:
        """The number of columns in the fit."""
        return int(self._fitted_mixture().n_features)

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The names of the columns in the fit, if they had any."""
        names = self._fitted_mixture().feature_names
        if names is None:
            raise AttributeError(
                f"This {type(self).__name__} has no feature_names_in_, because it was not fitted "
                "on a data frame with named columns."
            )
        return np.array(names, dtype=object)

    def _fitted_mixture(self) -> Any:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self.mixture_

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        parameters = inspect.signature(cls).parameters.values()
        named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
        return {p.name: p.default for p in named}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters by name. `deep` adds an inner estimator's, as ``outer__inner``."""
        params = {name: getattr(self, name) for name in self._defaults()}
        for name, value in list(params.items()):
            if deep and _is_estimator(value):
                params |= {f"{name}__{key}": inner for key, inner in value.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change parameters by the names that `get_params` gives. They count from the next fit."""
        own = self.get_params(deep=False)
        nested: dict[str, dict[str, Any]] = {}
        for key, value in params.items():
            name, is_nested, inner = key.partition("__")
            if name not in own:
                raise ValueError(
                    f"Invalid parameter {name!r} for {type(self).__name__}, whose parameters "
                    f"are {', '.join(own)}."
                )
            if is_nested:
                nested.setdefault(name, {})[inner] = value
            else:
                own[name] = value
        for name, inner_params in nested.items():
            if not _is_estimator(own[name]):
                raise ValueError(
                    f"{name} is {own[name]!r}, which has no parameters such as {[*inner_params]}. "
                    f"Set {name} to an estimator first."
                )
            own[name].set_params(**inner_params)
        for name in own.keys() & params.keys():
            setattr(self, name, own[name])
        return self

    def __repr__(self) -> str:
        changed = (
            f"{name}={_brief(value)}"
            for name, default in self._defaults().items()
            if type(value := getattr(self, name)) is not type(default) or value != default
        )
        call = f"{type(self).__name__}({', '.join(changed)})"
        if not self.__sklearn_is_fitted__():
            return call
        mixture = self.mixture_
        threshold = "" if mixture.threshold is None else f", threshold={mixture.threshold:.4g}"
        return f"<{call}: kernels={mixture.n_kernels}, features={mixture.n_features}{threshold}>"

    def __getattr__(self, name: str) -> Any:
        # Python comes here too when a property raises AttributeError, whose message must survive.
        is_own = hasattr(type(self), name) or name.startswith("_")
        if is_own or not hasattr(self._mixture_class, name):
            return object.__getattribute__(self, name)
        raise AttributeError(
            f"{type(self).__name__} has no {name!r}, but its density does: after fit, use "
            f"`.mixture_.{name}`."
        )

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if type(self) not in _own_classes().values():
            return super().__reduce_ex__(protocol)
        return _restore_estimator, (type(self).__name__,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        params = self.get_params(deep=False)
        attributes = {name: value for name, value in vars(self).items() if name not in params}
        return {"version": STATE_VERSION, "params": params, "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("version")
        if type(version) is not int or version < 1:
            raise ModelFileError(f"This is not the state of a {type(self).__name__}: no version.")
        if version > STATE_VERSION:
            raise ModelFileError(
                f"The pickled {type(self).__name__} has state version {version}, which is newer "
                f"than the version {STATE_VERSION} that this gakde reads. Upgrade gakde."
            )
        for name, value in (self._defaults() | state["params"] | state["attributes"]).items():
            setattr(self, name, value)
        if version == 1:
            self._upgrade_version_1()

    def _upgrade_version_1(self) -> None:
        """Supply what release 0.1.0 did not store."""
        if weight_requests := vars(self).pop("_weight_requests", None):
            self._requests = {
                method: {**self._requests[method], "sample_weight": request}
                for method, request in weight_requests.items()
            }

    def __sklearn_is_fitted__(self) -> bool:
        return "mixture_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        inputs = InputTags(allow_nan=self._allows_nan)
        return Tags(self._kind, TargetTags(required=False), input_tags=inputs)

    def __sklearn_clone__(self) -> Self:
        from sklearn.base import clone

        cloned = type(self)(**clone(self.get_params(deep=False), safe=False))
        if "_requests" in vars(self):
            cloned._requests = self._requests
        return cloned

    def set_fit_request(
        self,
        *,
        sample_weight: Request = UNCHANGED,
        groups: Request = UNCHANGED,
        counts: Request = UNCHANGED,
    ) -> Self:
        """Say whether scikit-learn's metadata routing should pass each of these to `fit`.

        True passes it, False does not, a string passes the metadata of that name, and None makes
        it an error to offer it.
        """
        return self._request("fit", sample_weight=sample_weight, groups=groups, counts=counts)

    def _request(self, method: str, **given: Request) -> Self:
        from sklearn import get_config

        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                f"set_{method}_request is only available when metadata routing is enabled. Call "
                "sklearn.set_config(enable_metadata_routing=True) first."
            )
        changed = {name: request for name, request in given.items() if request != UNCHANGED}
        requests = {**self._requests, method: {**self._requests[method], **changed}}
        self._routing(requests)  # refuses a bad request before it is kept
        self._requests = requests
        return self

    def get_metadata_routing(self) -> Any:
        """Return the requests, as scikit-learn's `MetadataRequest`."""
        return self._routing(self._requests)

    def _routing(self, requests: Requests) -> Any:
        """Build scikit-learn's object afresh: if it were kept, a pickle would need scikit-learn."""
        from sklearn.utils.metadata_routing import MetadataRequest

        routing = MetadataRequest(owner=type(self).__name__)
        for method, aliases in requests.items():
            for name, alias in aliases.items():
                getattr(routing, method).add_request(param=name, alias=alias)
        return routing

    @property
    def _metadata_request(self) -> Any:
        """Where the default scorer of scikit-learn 1.6 looks for the request of `score`."""
        if "sklearn" not in sys.modules:
            raise AttributeError("_metadata_request")
        # Not `get_metadata_routing`: in a subclass that may be scikit-learn's, which comes here.
        return self._routing(self._requests)

    @_metadata_request.setter
    def _metadata_request(self, routing: Any) -> None:
        """Take the requests that scikit-learn sets, if a subclass has its `BaseEstimator` first."""
        self._requests = {name: dict(getattr(routing, name).requests) for name in self._requests}


def _own_classes() -> dict[str, type[Estimator]]:
    public = vars(sys.modules["gakde"]).items()
    return {k: v for k, v in public if isinstance(v, type) and issubclass(v, Estimator)}


def _restore_estimator(name: str) -> Estimator:
    if name not in _own_classes():
        raise ModelFileError(f"The pickle holds a {name}, from a newer release. Upgrade gakde.")
    return object.__new__(_own_classes()[name])


# Pickles name only this function, at its public place, so that they outlive a move of the classes.
_restore_estimator.__module__ = "gakde"


def _is_estimator(value: object) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def _brief(value: object) -> str:
    """Show a parameter on part of one line."""
    text = value.__name__ if inspect.isroutine(value) else " ".join(repr(value).split())
    if len(text) <= LONGEST_REPR or isinstance(value, Estimator):
        return text
    return f"{text[: LONGEST_REPR - 4]}...{text[-1]}"
