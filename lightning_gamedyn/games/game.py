"""The base class, which derives the drift from payoffs written in torch."""

import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from functools import lru_cache, partial
from itertools import accumulate, islice, pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn

from lightning_gamedyn import arguments
from lightning_gamedyn.arguments import Walls, carries_grad, counted, refuse_grad, shown
from lightning_gamedyn.autodiff import recording, row_jacobians
from lightning_gamedyn.errors import InputError
from lightning_gamedyn.games import setting, user_code
from lightning_gamedyn.games.language.compiler import Parsed, SigmaFormulas, parse_sigma
from lightning_gamedyn.games.language.scope import Scope, layout
from lightning_gamedyn.games.population import Population
from lightning_gamedyn.games.setting import Correlation, Sigma, Strategies, is_formula, read_sigma
from lightning_gamedyn.games.user_code import MatchTensors, SendOnce, plain

_JACOBIAN_ENTRIES_A_PASS = 2**19
# Attributes that hold no parameter. In the last, a game that is also a torch module keeps its weights.
_NO_PARAMETERS = {"players", "dim", "names", "owners", "lower", "upper"}
_NO_PARAMETERS |= {"_given", "_first_values", "_parses", "_compiled", "traced", "_parameters"}
_UNSET: Any = user_code.Unset()
_signature = lru_cache(maxsize=64)(inspect.signature)


class Game:
    """A game in which each player climbs their own payoff, with noise.

    Strategy ``i`` moves by ``dx_i = ∂Π/∂x_i dt + σ_i dW_i``, where Π is the payoff of its owner.
    Subclass it and write ``payoffs``:

    >>> class Duopoly(Game):
    ...     def __init__(self, demand: float = 16.0, sigma: float = 0.5):
    ...         super().__init__(players=2, sigma=sigma)
    ...         self.demand = demand
    ...
    ...     def payoffs(self, x, t):
    ...         return (self.demand - x.sum(1, keepdim=True)) * x
    >>> Duopoly().drift(torch.tensor([[1.0, 2.0]]), 0.0)
    tensor([[12., 11.]])

    Args:
        players: The number of players.
        sigma: The strength of the noise: one number or formula, or one for each strategy.
        lower: Reflecting walls below: one number, or a list with null where there is none.
        upper: Reflecting walls above, in the same form.
        strategies: Each player's variable name, or list of names. By default x1, x2, ...
        correlation: That of the noises: one number for every pair, or a matrix.
    """

    players: int = _UNSET
    dim: int = _UNSET
    names: list[str] = _UNSET
    owners: list[int] = _UNSET
    sigma: Any = _UNSET  # a tensor, or a list if it holds a formula
    lower: Tensor = _UNSET
    upper: Tensor = _UNSET
    _given: dict[str, Any]  # the arguments of a user's constructor
    _first_values: dict[str, Any]  # what it first stored under their names
    _class_path: str  # what a checkpoint calls a built-in game
    _parses: Mapping[str, tuple[Any, Parsed]] = {}
    _match_tensors = False
    _takes_correlation = False  # in a subclass that passes none on, that name is the user's own

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        game = super().__new__(cls)
        given = {} if is_built_in(cls) else user_code.named_arguments(cls.__init__, args, kwargs)
        vars(game).update(_given=given, _first_values={})
        return game

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # A parent's closed forms describe the parent's payoffs, so they must not outlive an override.
        super().__init_subclass__(**kwargs)
        stale = ["drift"] * ("payoffs" in vars(cls))
        if stale or "drift" in vars(cls):
            stale += ["jacobian", "autonomous", "_describe_payoffs"]
        for name in set(stale) - vars(cls).keys():
            setattr(cls, name, vars(Game)[name])

    def __init__(
        self,
        players: int,
        sigma: Sigma,
        lower: Walls = None,
        upper: Walls = None,
        strategies: Strategies = None,
        correlation: Correlation = None,
    ) -> None:
        if type(self).payoffs is Game.payoffs:
            raise InputError(
                f"{type(self).__name__} has no payoffs. Write payoffs(self, x, t) in a subclass of Game, "
                "or give the payoffs as text to Formula."
            )
        vars(self).pop("dim", None)
        self.players = arguments.whole("players", players)
        groups = setting.strategy_names(strategies, self.players)
        self.names = [name for group in groups for name in group]
        self.owners = [player for player, group in enumerate(groups) for _ in group]
        self.dim = len(self.names)
        self.sigma = sigma
        self.lower, self.upper = setting.walls(lower, upper, self.names)
        if is_built_in(type(self)) or correlation is not None:
            self._takes_correlation = True
            self.correlation: Any = correlation
        noise_of(self)  # A fault in a formula shows now, and not when a fit begins.

    def __setattr__(self, name: str, value: Any) -> None:
        if "dim" in vars(self):
            value = self._converted(name, value)
        if name in self._given and name not in self._first_values:
            self._first_values[name] = plain(value)
        super().__setattr__(name, value)

    def _converted(self, name: str, value: Any) -> Any:
        """Return an attribute's new value as the constructor would store it, or raise an InputError."""
        # Many a constructor goes on with self.sigma = sigma, which must not undo the base's work.
        if name == "sigma":
            return read_sigma(value, self.dim)
        if name == "correlation" and self._takes_correlation:
            return setting.read_correlation(value, self.dim)
        if name in ("lower", "upper"):
            return setting.wall(name, value, self.dim)
        is_fixed = name in ("players", "dim", "owners") and value != getattr(self, name)
        is_argument_only = name in ("payoffs", "strategies") and is_built_in(type(self))
        if is_fixed or is_argument_only or (name == "names" and len(value) != self.dim):
            kind = type(self).__name__
            raise InputError(f"{name} cannot be changed in a {kind} that is set up. Make a new game.")
        return value

    def payoffs(self, x: Tensor, t: Any) -> Tensor:
        """Return ``(n, players)`` payoffs at ``(n, dim)`` strategies, each row from that row alone.

        ``t`` arrives as a tensor with no dimensions, which suits ``torch.sin`` and ``math.sin`` alike. To
        play against the law itself, add a third argument called ``population``: see ``Population``.
        """
        raise NotImplementedError

    def drift(self, x: Tensor, t: float) -> Tensor:
        """Return each payoff's slope in its player's own strategies, as ``(n, dim)``."""
        follows_x = x.requires_grad and torch.is_grad_enabled()
        differentiable = follows_x or wants_slopes(self)
        with recording():
            # Contiguous, since a user's code may call view().
            point = (x if follows_x else x.detach().clone().requires_grad_()).contiguous()
            payoffs = self.checked_payoffs(point, t)
            if not payoffs.requires_grad:
                raise InputError(
                    f"{type(self).__name__}.payoffs returned values that autograd cannot trace back to x. "
                    "Compute them from x in torch, without NumPy, detach() or torch.tensor(...)."
                )
            totals = payoffs.sum(0)
            picks = torch.eye(self.players, dtype=totals.dtype, device=totals.device)
            slopes = partial(torch.autograd.grad, retain_graph=True, create_graph=differentiable)
            spans = pairwise([0, *accumulate(Counter(self.owners).values())])
            columns = [
                slopes(totals, point, pick, materialize_grads=True)[0].narrow(1, first, last - first).clone()
                for pick, (first, last) in zip(picks, spans, strict=True)
            ]
            return torch.cat(columns, dim=1)

    def jacobian(self, x: Tensor, t: float) -> Tensor:
        """Return ``(n, dim, dim)``: entry ``[k, i, j]`` is the slope of drift ``i`` in strategy ``j``."""
        drift = partial(run, self, "drift", t=t)
        return row_jacobians(drift, x, _JACOBIAN_ENTRIES_A_PASS, wants_slopes(self))

    def checked_payoffs(self, x: Tensor, t: float) -> Tensor:
        """Call ``payoffs`` as the package does, and make sure of the result's shape."""
        return self._payoffs_at(x, torch.tensor(float(t), dtype=torch.float64, device="cpu"))

    def _payoffs_at(self, x: Tensor, t: Tensor) -> Tensor:
        result = run(self, "payoffs", x, t)
        if isinstance(result, list | tuple) and result and all(_is_column(c, len(x)) for c in result):
            result = torch.stack(list(result), dim=1)
        if self.players == 1 and _is_column(result, len(x)):
            result = result[:, None]
        if not isinstance(result, Tensor) or result.shape != (len(x), self.players):
            got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
            raise InputError(
                f"{type(self).__name__}.payoffs returned {got} for x of shape {tuple(x.shape)}. Return a "
                f"tensor of shape {(len(x), self.players)}, a column a player: torch.stack(..., dim=1)."
            )
        return result

    @property
    def autonomous(self) -> bool:
        """Whether the drift is known not to depend on time."""
        t = torch.zeros((), dtype=torch.float64, device="cpu")
        x = self.lower.new_ones(self.dim + 1, self.dim).clamp(self.lower, self.upper)
        with user_code.Watch(lambda tensor: tensor is t) as watch:
            run(self, "payoffs" if type(self).drift is Game.drift else "drift", x, t)
        return not watch.read

    def _reads_population(self) -> bool:
        # With a default, an argument of that name is the user's own constant.
        return any(argument.default is argument.empty for argument in _population_arguments(self).values())

    def _scope(self) -> Scope:
        return Scope(self.names)

    def _formula_params(self) -> dict[str, Any]:
        """Return what the game's formulas may name, other than strategies."""
        return {}

    def _parse_once(self, parse: Callable[..., Parsed], texts: list[Any]) -> Parsed:
        """Return formulas as nodes. They are parsed again when a text or a name changes, not a value."""
        source = list(texts), list(self.names), layout(self._formula_params())
        if self._parses.get(parse.__name__, [None])[0] != source:
            parsed = parse(texts, self._scope(), self.owners)
            self._parses = {**self._parses, parse.__name__: (source, parsed)}  # Copies share the old mapping.
        return self._parses[parse.__name__][1]

    def _correlation(self) -> float | Tensor | None:
        return self.correlation if self._takes_correlation else None

    def spec(self) -> dict[str, Any]:
        """Return the class and its arguments as plain data, equal for equal games."""
        kind = type(self)
        shared = self._noise_and_walls()
        if is_built_in(kind):
            return {"class_path": kind._class_path, "init_args": self._arguments() | shared}
        now = {name: plain(getattr(self, name, first)) for name, first in self._first_values.items()}
        changed = {name: v for name, v in now.items() if repr(v) != repr(self._first_values[name])}
        path = f"{kind.__module__}.{kind.__qualname__}"
        return {"class_path": path, "init_args": self._given | changed | shared}

    def _noise_and_walls(self) -> dict[str, Any]:
        values = {"sigma": read_sigma(plain(self.sigma), self.dim), "lower": self.lower, "upper": self.upper}
        result = {name: setting.compact(value) for name, value in values.items()}
        return result if self._correlation() is None else result | {"correlation": plain(self.correlation)}

    def _arguments(self) -> dict[str, Any]:
        """Return a built-in game's arguments, other than noise and walls, in a canonical form."""
        raise NotImplementedError

    def describe(self) -> list[str]:
        """Return plain lines that tell people what the game is."""
        return self._describe_payoffs() + setting.describe_setting(self.names, self._noise_and_walls())

    def _describe_payoffs(self) -> list[str]:
        given = self.spec()["init_args"].items()
        told = {"players", "strategies", *self._noise_and_walls(), *["correlation"] * self._takes_correlation}
        return [
            f"{type(self).__name__}: {counted(self.players, 'player')}, with payoffs written in Python",
            f"Strategies: {', '.join(self.names)}",
            *setting.describe_constants({name: shown(value) for name, value in given if name not in told}),
        ]

    def _names_by_player(self) -> list[list[str]]:
        names = iter(self.names)
        return [list(islice(names, count)) for count in Counter(self.owners).values()]


def run(game: Game, name: str, x: Tensor, t: Any) -> Any:
    """Call ``payoffs``, ``drift`` or ``jacobian``. If a user wrote it, its tensors are made to suit x."""
    method = getattr(game, name)
    if name != "payoffs" and is_built_in(getattr(type(game), name)):
        return method(x, t)
    if not game._match_tensors:
        with suppress(RuntimeError, IndexError), nullcontext() if x.is_cpu else SendOnce():
            return method(x, t)
        # Most often the game's own tensors are float32, or on another device than x.
        game._match_tensors = True
    try:
        with MatchTensors(x):
            return method(x, t)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, IndexError) as error:
        raise InputError(
            f"{type(game).__name__}.{name} failed for x of shape {tuple(x.shape)}. It must use torch "
            f"operations only, and take a row a sample and a column a strategy. The error was: {error}"
        ) from error


def snapshot(game: Game) -> Game:
    """Return a copy that later changes to the game do not reach, after checking those made so far."""
    refuse_grads(game)
    result = user_code.detached_copy(game)
    # Edits in place, as in game.sigma[0] = -1, have passed no check yet.
    for name, value in list(vars(result).items()):
        vars(result)[name] = result._converted(name, value)
    setting.walls(result.lower, result.upper, result.names)
    return result


def held(game: Game) -> dict[str, Any]:
    """Return the attributes that may be or hold parameters."""
    return {name: value for name, value in vars(game).items() if name not in _NO_PARAMETERS}


def wants_slopes(game: Game) -> bool:
    return torch.is_grad_enabled() and carries_grad(held(game))


def refuse_grads(game: Game) -> None:
    """Raise an InputError if the game holds a grad, which the caller would lose."""
    for name, value in game._formula_params().items():
        refuse_grad(f"{name} in params", value)
    for name, value in held(game).items():
        refuse_grad("payoffs" if name == "matrices" and is_built_in(type(game)) else name, value)
    # A network's weights require grad unless told otherwise, so there that shows no wish for a slope.
    for module in arguments.leaves([game, held(game)]):
        if isinstance(module, nn.Module) and carries_grad(list(module.parameters())):
            warnings.warn(
                f"The weights of the {type(module).__name__} in {type(game).__name__} are taken as "
                "constants, and get no grad. Call its requires_grad_(False) to say that this is meant.",
                stacklevel=2,
            )


def scope_of(game: Game) -> Scope:
    """Return the names that a formula about the game may use. A public method could clash with a user's."""
    return game._scope()


def reads_population(game: Game) -> bool:
    return game._reads_population()


def against(game: Game, population: Population) -> Game:
    """Return a game whose payoffs read the population as an ordinary game, in which that is fixed."""
    result = twin(game)
    for name in _population_arguments(game):
        vars(result)[name] = partial(getattr(result, name), population=population)
    return result


def twin(game: Game) -> Game:
    """Return a copy that shares its attributes' values."""
    result = object.__new__(type(game))
    vars(result).update(vars(game))
    return result


def _population_arguments(game: Game) -> dict[str, inspect.Parameter]:
    """Return by their methods' names the arguments called ``population``."""
    signatures = {name: _signature(getattr(type(game), name)) for name in ("payoffs", "drift", "jacobian")}
    return {name: found for name, each in signatures.items() if (found := each.parameters.get("population"))}


def noise_of(game: Game) -> tuple[Tensor | SigmaFormulas, float | Tensor | None]:
    """Return the strengths, as numbers if they are constant, and the correlation as it was given."""
    if isinstance(game.sigma, Tensor) or not any(map(is_formula, game.sigma)):
        return arguments.tensor_of(game.sigma).cpu().expand(game.dim), game._correlation()
    formulas = SigmaFormulas(game._parse_once(parse_sigma, game.sigma), game._formula_params(), game.owners)
    if formulas.read or formulas.reads_time:
        return formulas, game._correlation()
    return arguments.parameter("sigma", formulas.at_origin, setting.strengths, game.dim), game._correlation()


def is_built_in(code: Callable) -> bool:
    """Whether a class or a function is the package's own."""
    return code.__module__.startswith(f"{__package__}.")


def _is_column(value: Any, rows: int) -> bool:
    return isinstance(value, Tensor) and value.shape == (rows,)
