"""The tuning constants that the solvers share, or that tests vary.

Most change only the time taken. Those for the grid and the accuracy also move the default λs, or θ
within the tolerance. None changes what a certificate means. A constant that serves one function
stands beside that function.
"""

from dataclasses import dataclass


@dataclass
class Settings:
    # --- The grid
    # The default grid ends at this multiple of the floor. A lower one selects more features, and
    # takes longer.
    floor_clearance: float = 1.095
    # The relative width to which the floor is bracketed: usually, and for a λ too close to call.
    rough_floor: float = 0.05
    fine_floor: float = 1e-3
    # A support of this share of n−K (up to twice that as p nears n−K) means that the floor may be
    # near. A higher share skips the floor more often, and wastes more where it cannot.
    early_exit_share: float = 0.4
    # Extra λs are solved on the way wherever λ − floor would fall by more than this ratio, up to
    # this number of them. Closer steps have better starts, but there are more of them.
    continuation_ratio: float = 0.8
    max_continuation_steps: int = 40

    # --- Accuracy
    # Solvers use weights that are smaller by this share of the tolerance, so that θ is its own dual
    # witness. A larger share biases θ more, and a smaller one needs more sweeps.
    weight_margin: float = 0.4
    # The residual allowed, as a share of that margin. It must be below 1.
    residual_share: float = 0.7
    # A single λ is solved to this share of the tolerance, though never beyond the finest accuracy.
    # The digits cost little, and settle the support at a knot.
    single_accuracy: float = 1e-3
    finest_accuracy: float = 1e-10

    # --- Working sets
    # A feature whose gradient reaches this share of λ is added with the violators, to save a pass.
    near_entry: float = 0.85
    # Solving this many points of the grid costs about as much as predicting their features.
    shortest_look_ahead: int = 8
    # The residual of a rough solution, and the sweeps allowed before the look-ahead is halved.
    rough_accuracy: float = 3e-2
    rough_sweeps: int = 60

    # --- Coordinate descent
    # The sweeps at one λ before the fall-back on Newton's method, which costs about as much.
    patience: int = 300
    # Sweeps use single precision once the working set is larger than the first number and, for a
    # dense X, the support is larger than the second. Such sweeps are quicker, but run from Python.
    largest_cached_block: int = 500
    largest_cached_support: int = 350
    # A block of Σ with this many entries for each of a sparse X's is as quick to sweep as X is.
    block_over_columns: float = 20
    # The iterations at one λ after which Douglas-Rachford splitting gives way to sweeps again.
    splitting_patience: int = 280
    # With a definite Σ, a larger support is left to a method that needs no block of Σ.
    largest_support: int = 600

    # --- Newton's method
    # The steps in one fall-back: on the full budget, and on a small one or after a failure.
    newton_steps: int = 150
    few_newton_steps: int = 15
    # The dual Newton solver takes over once the support is larger than both n and this number.
    dual_newton_support: int = 100

    # --- Accelerated proximal gradient
    # The iterations after which a small budget stalls, and a full one looks for a ray.
    gradient_patience: int = 1000


settings = Settings()
