"""The solvers' tuning constants.

Most change only the time taken. Those for the grid and the accuracy also move the default λs, or θ
within the tolerance. None changes what a certificate means.
"""

from dataclasses import dataclass


@dataclass
class Settings:
    # --- The grid
    # The default grid ends this far above the floor. Lower selects more, but θ and the time grow.
    floor_clearance: float = 1.095
    # Brackets on the floor that place a grid: the usual one, and the one for a close call.
    rough_floor: float = 0.05
    fine_floor: float = 1e-3
    # Brackets that sort given λs, tried in turn. Each costs several times the one before.
    floor_ladder: tuple[float, ...] = (2e-2, 5e-4, 1e-7)
    # A support of this share of n−K (up to twice that as p nears n−K) means that the floor may be
    # near. Higher skips the floor more often, and wastes more where it cannot.
    early_exit_share: float = 0.4
    # Continuation steps divide λ − floor by at most this. Closer steps start warmer, but are more.
    continuation_ratio: float = 0.8
    max_continuation_steps: int = 40

    # --- Accuracy
    # Solvers aim at weights smaller by this share of the tolerance, so that θ is its own dual
    # witness. More leaves less of the tolerance for the bias, and less needs more sweeps.
    weight_margin: float = 0.4
    # The residual allowed, as a share of that margin. It must be below 1.
    residual_share: float = 0.7
    # A single λ aims this much closer. The digits cost little, and settle the support at a knot.
    single_accuracy: float = 1e-3
    # ... but no closer than this, which rounding seldom allows.
    finest_accuracy: float = 1e-10

    # --- Working sets
    # The least increment. More means fewer passes over Z, and a larger block of Σ.
    min_increment: int = 48
    # The same for Clarabel, where a round costs far more than a pass.
    min_conic_increment: int = 60
    # Features this close to entering are taken in with the violators, to save a later pass.
    near_entry: float = 0.85
    # A rough solution is trusted to keep out features below this share of λ. Higher saves passes,
    # and leaves more to be repaired.
    clear_of_entry: float = 0.995
    # One look-ahead divides λ − floor by at most 1 / this. Longer ones are fewer, and fail more.
    look_ahead_ratio: float = 0.19
    # In points of the grid. Below this, solving them costs less than looking ahead.
    shortest_look_ahead: int = 8
    # A rough solution's residual, and the sweeps that it may take before the look-ahead is halved.
    rough_accuracy: float = 3e-2
    rough_sweeps: int = 60

    # --- Coordinate descent
    # Sweeps before the Newton fall-back: about what it costs.
    patience: int = 300
    # A block of Σ with this many entries for each of a sparse X's is as quick to sweep as X is.
    block_over_columns: float = 20
    # Beyond this many features, sweeps use single precision: far quicker, but run from Python.
    largest_cached_block: int = 500
    # A dense problem keeps to double precision until it selects this many of them.
    largest_cached_support: int = 350
    # There, the random order of a sweep leaves little to gain from a long memory.
    large_anderson_memory: int = 3
    # The highest degree at which it extrapolates the path. More amplifies the solutions' errors.
    extrapolation_degree: int = 7
    # Splitting may replace its sweeps once this share of the rows is in use. With fewer, the
    # inverse is far from that of their own block.
    inverse_share: float = 0.45
    # Its usual cost at one λ, in sweeps, and the iterations after which it is given up.
    inverse_cost: int = 15
    inverse_patience: int = 280
    # Its shift ρ over the eigenvalues' geometric mean. Less suits the very end of a path.
    inverse_shift: float = 0.75
    # Its over-relaxation and its Anderson memory. Both are the fastest found.
    inverse_relaxation: float = 1.3
    inverse_memory: int = 6
    # A tall problem takes in every feature once this share is in. Lower forms Σ in one product, at
    # half the cost of forming it in parts, and wastes more if the rest never enter.
    all_in_share: float = 0.1
    # It does so from the start if half of them would enter, alone, at this multiple of the last λ.
    all_in_depth: float = 4

    # --- Newton's method
    # Steps in one fall-back: on the full budget, and on a small one or after a failure.
    newton_steps: int = 150
    few_newton_steps: int = 15
    # Steps on the sets' multipliers before a small budget stalls.
    few_set_steps: int = 40
    # Fall-backs at one λ before it is given up.
    newton_fallbacks: int = 6
    # Zero rows this close to entering take part. More rows make a step dearer, and rounds fewer.
    newton_near_entry: float = 0.7
    # Kinks are rounded over this share of a row. More gives longer steps, and more outer updates.
    smoothing: float = 1e-3
    # The first step's damping. More is safer for small rows, and slower.
    first_damping: float = 1e-3
    # Steps that polish Clarabel's answer.
    polish_steps: int = 60
    # If they fall short, the envelope's step times the curvature for as many more. Less settles
    # the kinks in fewer steps, and needs a closer start.
    stiff_envelope_step: float = 0.01
    # Iterative refinement: its steps, the most rows worth a factorisation, and the KKT residual
    # above which the cause is not rounding.
    refinement_steps: int = 6
    refinement_rows: int = 1500
    refinement_residual: float = 1e-3
    # Dual Newton takes over once the support outgrows n, and at least this many rows.
    dual_newton_support: int = 100
    dual_newton_steps: int = 200
    # The residual left by its conjugate gradients. Less means fewer Newton steps, each dearer.
    dual_newton_cg_accuracy: float = 1e-2
    # After a step that needs more of them than this, the preconditioner is made again.
    dual_newton_stale_after: int = 7
    # Its working set holds the rows this close to entering. Higher is smaller, and misses more.
    dual_near_entry: float = 0.8

    # --- Clarabel
    # A row that would move by this much, in its own units, joins the working set. Lower takes in
    # noise, and higher risks a round that cannot be certified.
    conic_entry_pull: float = 1e-4
    # The same in the search for λ_max.
    lambda_max_entry_pull: float = 1e-3
    # If this share of the other rows pull too, all are taken in. Lower saves rounds for a dense θ,
    # and risks a needless solve on every row.
    conic_dense_share: float = 0.9
    # Up to this n−K, QDLDL factorises faster than Clarabel's own choice.
    conic_small_block: int = 120
    # Rows below this share of the largest are tried as zeros. Higher wastes more such tries.
    conic_zero_row: float = 1e-5
    # Rows within this share of entering are polished too. More is safer, and makes a step dearer.
    polish_margin: float = 1e-3
    # Polishing stops at this share of the tolerance. Less costs steps, and leaves more to spare.
    polish_accuracy: float = 0.01

    # --- Accelerated proximal gradient
    # The step grows by this at each iteration, and shrinks by that when it was too long. Faster
    # growth follows the support's curvature more closely, and wastes more proxes.
    step_growth: float = 1.05
    step_shrinkage: float = 1.7
    # Iterations before a small budget stalls, or a full one looks for a ray.
    gradient_patience: int = 1000

    # --- Reweighting
    # Steps at one λ. They converge linearly, and slowly where a row is about to change regime.
    reweighting_steps: int = 5000

    # --- The floor
    # The least increment of its working set, and Clarabel's least first set. More saves rounds.
    min_floor_increment: int = 32
    min_conic_floor_rows: int = 60
    # Rows this close to the largest dual norm are taken in, to save a round at a larger size.
    floor_near_entry: float = 0.8
    # Splitting aims at this share of the bracket's width. Less takes longer, and is redone less.
    splitting_width_share: float = 0.8
    # Douglas-Rachford iterations before Clarabel takes over, and between tests of the bracket.
    splitting_iterations: int = 3000
    splitting_check_every: int = 15
    # The Douglas-Rachford step, as a multiple of a typical row's length.
    splitting_step: float = 1.5
    # Below this relative width, splitting is slower than Clarabel.
    splitting_finest: float = 1e-4
    # From a prox: the λs tried, the L-BFGS iterations at each, and their rows over n−K.
    # More rows make each dearer, and leave fewer to add.
    floor_rounds: int = 25
    floor_iterations: int = 500
    floor_rows: int = 4
    # With no ray to check, a narrower bracket than this would claim more than is known.
    finest_estimated_floor: float = 0.02


settings = Settings()
