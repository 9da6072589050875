"""The alternating minimal energy method, AMEn (Dolgov and Savostyanov, SIAM J. Sci. Comput. 36, 2014): section 4.

The iterate is P(tⱼ) = V (Σₛ T[j, s] · X[s]) Vᵀ, with the time factor T, the core X and the space factor V. A *local
system* fixes two of the three, and projects the Lyapunov system on them. The middle core of the paper's tensor train
is V X, since by symmetry it lies in the span of the last one.

Read `solver`, which repeats sweeps, and then `sweep`. `time_system` and `local_systems` hold the three local systems,
and `block_jacobi` and `constant_gain` their preconditioners. `external` calls ttpy's AMEn, or a user's solver, instead.
"""
