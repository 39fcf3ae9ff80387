"""Which rows to label next.

With ψ the influence function if every row had its labels L, V what every row has, and independent
draws with probabilities π(V), the estimate's variance is

    N Var = Var(ψ) + E[(1/π − 1) s²],        s²(V) = Var(ψ | V).

The conditional sd s is |w| σ for an outcome with the weight w and the noise σ. Under a budget on
Σ c π, the variance is least for π ∝ s / √c. `variances` finds s, from the estimand's ψ and the
`predictive` distribution of L; `allocation` turns it into probabilities, and `wave` draws.

No row's probability may depend on its own label, or on whether it has one. So whatever is learned
from labels is cross-fitted, and nothing else bears on validity: a wrong conditional sd only costs
precision.
"""
