# %% [markdown]
# # Subsets for multivariate methods: the subselect vignette
#
# This follows the examples in *The subselect R package* (Cadima, Cerdeira, Duarte Silva and
# Minhoto, version 0.12), under its section numbers. The first half scores given subsets by eight
# criteria. The second half searches for the subsets that score best. A table at the end sets the
# paper's results beside ours.
#
# Every example can be computed. The one thing that cannot be repeated is the path of each random
# search, since our heuristics use random numbers differently from R's. For those we compare the
# best subsets found. The paper has no figures and no long simulations, so the plots are our
# additions and `--full` changes nothing. `farm` and `cystfibr` are downloaded on first use.

# %%
from decimal import Decimal

import matplotlib.pyplot as plt
import numpy as np
from published import Comparison, save

import subsetreg as sr

iris, swiss, farm, crabs, cars, cystfibr = map(
    sr.datasets.load, ["iris", "swiss", "farm", "crabs", "Cars93", "cystfibr"]
)
sr.set_seed(1)
table = Comparison()


def compare(what, published, ours, reason=""):
    """Compare numbers one by one, reading a table down its columns."""
    pairs = list(zip(published.split(), np.ravel(ours, order="F"), strict=True))
    for place, (text, value) in enumerate(pairs, 1):
        table.add(f"{what} [{place}]" if len(pairs) > 1 else what, text, value, reason)


def compare_matrix(what, published, ours, reason=""):
    """Compare a lower triangle. Note the entry that is furthest off, in units of its last digit."""
    lower = np.asarray(ours)[np.tril_indices(len(ours))]
    text, value = max(
        zip(published.split(), lower, strict=True),
        key=lambda pair: abs(pair[1] - float(pair[0])) / 10 ** Decimal(pair[0]).as_tuple().exponent,
    )
    table.add(f"{what}, worst of {len(lower)} entries", text, value, reason)


def compare_sets(what, published, ours, reason=""):
    """Compare subsets, one in each row, without the zeros that pad them."""
    rows = [",".join(str(number) for number in row if number) for row in np.asarray(ours)]
    table.add(what, published, " ".join(rows), reason)


def compare_ranking(what, published, search):
    """Compare all of a search's solutions, size by size."""
    for at, (size, text) in enumerate(zip(search.bestvalues.index, published, strict=True)):
        compare_sets(f"{what}, {size}", text, search.subsets[:, :, at])


# %% [markdown]
# ## 2.1 Can a few variables stand in for all of them?
#
# Three criteria need only a covariance or correlation matrix. Variables are numbered from 1, as in
# R, and their names work too.
#
# **RM** is the square root of the share of total variance that survives when every variable is
# regressed on the subset. The two petal measurements keep 93% of the variance of `iris`.

# %%
flowers = iris.iloc[:, :4]
covariance = flowers.cov()
petals = sr.rm.coef(covariance, ["Petal.Length", "Petal.Width"])
print(f"RM = {petals:.7f}, and its square is {petals**2:.7f}")
compare("2.1.1 RM of petals, and its square", "0.9655367 0.9322611", [petals, petals**2])

# %% [markdown]
# A matrix holds one subset in each row. A third axis runs over sizes, with zeros to pad the
# smaller subsets. Searches return their subsets in this layout.

# %%
triples = np.array([[1, 2, 3], [1, 2, 4]])
singles = np.array([[3, 0, 0], [2, 0, 0]])
by_row = sr.rm.coef(covariance, triples)
by_size = sr.rm.coef(covariance, np.dstack([singles, triples]))
print(by_row, by_size, sep="\n")
compare("2.1.1 RM of two triples", "0.9960440 0.9890406", by_row)
compare("2.1.1 RM of two sizes", "0.9595974 0.4309721 0.9960440 0.9890406", by_size)

# %% [markdown]
# **GCD** measures how nearly the subset spans the same space as some principal components: by
# default the leading ones, as many as there are variables in the subset. The petals are so
# correlated that they miss the second component, and here the sepals do far better.

# %%
closeness = [sr.gcd.coef(covariance, ind=[3, 4], pcind=[1, 2]), sr.gcd.coef(covariance, ind=[1, 2])]
print(np.round(closeness, 7))
compare("2.1.2 GCD of petals, of sepals", "0.4993048 0.9073201", closeness)

# %% [markdown]
# **RV** asks whether the cloud of observations keeps its shape, whatever its position, rotation
# and scale. `farm` has 62 variables on 99 Portuguese farms, and several sets of four reach 0.83.

# %%
farm_cor = farm.corr()
shapes = sr.rv.coef(farm_cor, np.array([[2, 37, 57, 59], [2, 12, 56, 59], [2, 3, 11, 59]]))
print(shapes)
compare("2.1.3 RV of three farm subsets", "0.8304743 0.8315621 0.8295819", shapes)

# %% [markdown]
# ## 2.2 Which variables carry an effect?
#
# Regression, canonical correlation, discriminant analysis and MANOVA all split a total matrix of
# cross-products, `mat`, into an effect `H` of rank `r` and an error. Three functions build these.
#
# `lmHmat` serves regression and canonical correlation. Here the response is sepal length.

# %%
regression = sr.lmHmat(x=iris.iloc[:, 1:4], y=iris["Sepal.Length"])
print(regression)
compare_matrix(
    "2.2.2 lmHmat mat",
    "0.1899794  -0.3296564 3.1162779  -0.1216394 1.2956094 0.5810063",
    regression.mat,
)
compare_matrix(
    "2.2.2 lmHmat H",
    "0.00262602  -0.07886075 2.36822983  -0.03194931 0.95945448 0.38870928",
    regression.H,
)

# %% [markdown]
# `ldaHmat` serves discriminant analysis, where `H` is the variation between groups. It takes
# columns or a formula. The paper's text has all three functions dividing by n − 1, but in its
# output, as in ours, only `lmHmat` does. No criterion depends on that factor.

# %%
species = sr.ldaHmat(x=flowers, grouping=iris["Species"])
by_formula = sr.ldaHmat("Species ~ .", data=iris)
print(species)
for what, result in {"ldaHmat": species, "by formula": by_formula}.items():
    compare_matrix(
        f"2.2.2 {what} mat",
        """102.168333  -6.322667 28.306933  189.873000 -49.118800 464.3254
        76.924333 -18.124267 193.0458 86.56993""",
        result.mat,
    )
    compare_matrix(
        f"2.2.2 {what} H",
        """63.21213  -19.95267 11.34493  165.24840 -57.23960 437.1028
        71.27933 -22.93267 186.7740 80.41333""",
        result.H,
    )

# %% [markdown]
# `glhHmat` takes any linear hypothesis, as a matrix `C` with a column for each coefficient. The
# data are four measurements and their logarithms, on 200 crabs of two species and both sexes.
#
# The coefficients of `sp * sex` are the intercept, `spO`, `sexM` and `spO:sexM`. The paper's `C`
# sets the last two to zero, so it measures the effect of sex within species, although the text
# describes it the other way round. We keep its `C`.

# %%
crabs = crabs.assign(**{f"l{name}": np.log(crabs[name]) for name in ["FL", "RW", "CL", "CW"]})
C = np.array([[0, 0, 1, 0], [0, 0, 0, 1]])
manova = sr.glhHmat("cbind(FL, RW, CL, CW, lFL, lRW, lCL, lCW) ~ sp * sex", C=C, data=crabs)
print(manova)
compare_matrix(
    "2.2.2 glhHmat mat",
    """1964.8964
    1375.9242 1186.41150
    4221.6722 2922.67790 9246.8527
    4765.1928 3354.52360 10401.3878 11755.2667
    131.9777 93.56056 285.0239 322.1446 9.088336
    113.9061 96.96129 243.4791 279.1602 7.905989 8.094783
    138.3156 97.42848 303.3585 341.7768 9.556135 8.273439 10.183194
    137.6258 98.38041 300.6960 340.1509 9.503886 8.338091 10.097091 10.050426""",
    manova.mat,
)
compare_matrix(
    "2.2.2 glhHmat H",
    """85.205200
    45.784800 170.046900
    176.247600 18.769500 404.216100
    209.231400 74.965800 452.356800 523.442500
    5.796744 3.023836 12.038136 14.258036 0.3944254
    3.458593 12.807830 1.437455 5.672603 0.2284446 0.96467943
    5.865986 1.190274 13.158093 14.909948 0.4003070 0.09041999 0.43030750
    6.004088 2.653921 12.718332 14.891177 0.4088329 0.20062548 0.42107404 0.4253378""",
    manova.H,
)
compare("2.2.2 r of lm, lda, glh", "1 2 2", [regression.r, species.r, manova.r])

# %% [markdown]
# Four criteria rescale the classical test statistics to run from 0 to 1, with 1 the best.
#
# | Criterion | Statistic | Value |
# | --- | --- | --- |
# | `ccr12` | Roy's largest root λ | λ / (1 + λ) |
# | `tau2` | Wilks's Λ | 1 − Λ^(1/r) |
# | `xi2` | Bartlett–Pillai trace P | P / r |
# | `zeta2` | Lawley–Hotelling trace V | V / (V + r) |
#
# With a single response each is R², as for the price of a car on four of 13 predictors. With three
# species of iris they part company: `xi2` gives equal weight to the weak second discriminant.

# %%
specifications = cars.iloc[:, np.r_[6:8, 11:15, 16:22, 24]]
price = sr.lmHmat(specifications, cars["Price"])
explained = sr.ccr12.coef(price.mat, price.H, price.r, [4, 5, 10, 11])
print(f"ccr12 for car prices: {explained:.7f}")
compare("2.2.3 ccr12 of car prices", "0.7143794", explained)

lengths = {
    name: criterion.coef(species.mat, species.H, species.r, [1, 3])
    for name, criterion in dict(tau2=sr.tau2, xi2=sr.xi2, zeta2=sr.zeta2).items()
}
for name, value in lengths.items():
    print(f"{name} for sepal and petal length: {value:.7f}")
compare("2.2.5 xi2 of iris lengths", "0.4942503", lengths["xi2"])
compare("2.2.6 zeta2 of iris lengths", "0.9211501", lengths["zeta2"])

# %% [markdown]
# ## 2.3 Generalized linear models
#
# The **Wald** criterion tests that the variables left out have zero coefficients, so it has no
# upper limit and smaller is better. One fit of the full model serves every subset. `glmHmat` turns
# that fit into matrices, here for a logistic regression of virginica against versicolor.
#
# Our figures differ from the paper's from about the fifth digit. R's `glm` stops a little short of
# convergence by default, and with `glm.control(epsilon = 1e-15, maxit = 100)` it gives ours.

# %%
EARLY = "R's glm stops early; with a smaller epsilon it gives ours"
two_species = iris[iris["Species"] != "setosa"]
logistic = sr.glmHmat(sr.glm("Species ~ .", family="binomial", data=two_species))
print(logistic)
compare_matrix(
    "2.3.1 glmHmat mat",
    """0.28340358  0.03263437 0.13941541  0.09552821 0.01086596 0.08847655
    -0.01779067 0.04759284 -0.01853044 0.03258730""",
    logistic.mat,
    EARLY,
)
compare(
    "2.3.1 glmHmat H, last row",
    "-0.05018140 -0.005753163 0.027549918 0.021626854",
    logistic.H.iloc[-1],
    EARLY,
)

# %% [markdown]
# To tell a crab's sex, three of the eight measurements lose little. Our matrices are exactly
# symmetric, so the paper's `tolsym` argument is needed neither here nor below.

# %%
sex = sr.glmHmat(
    sr.glm("sex ~ FL + RW + CL + CW + lFL + lRW + lCL + lCW", family="binomial", data=crabs)
)
lost = sr.wald.coef(sex.mat, sex.H, [1, 6, 7])
print(f"Wald statistic of the five left out: {lost:.6f}")
compare("2.3.2 Wald of crabs", "2.286739", lost, EARLY)

# %% [markdown]
# ## 3.3 Exact search with `eleaps`
#
# Branch and bound finds the `nsol` best subsets of each size. **Example 1** ranks subsets of the
# six `swiss` indicators by RM. All four searches return the members printed here.

# %%
swiss_cor = swiss.corr()
ranked = sr.eleaps(swiss_cor, nsol=3, criterion="RM")
print(ranked)
compare_ranking(
    "3.3 swiss RM",
    [
        "3 1 4",
        "3,6 4,5 1,2",
        "4,5,6 1,2,5 3,4,6",
        "2,4,5,6 1,2,5,6 1,4,5,6",
        "1,2,3,5,6 1,2,4,5,6 2,3,4,5,6",
    ],
    ranked,
)
compare(
    "3.3 swiss RM",
    """0.6729689 0.6286185 0.6286130  0.8016409 0.7982296 0.7945390  0.9043760 0.8791856 0.8777509
    0.9510757 0.9506434 0.9395708  0.9804629 0.9776338 0.9752551""",
    ranked.values,
)

# %% [markdown]
# The best subsets are not nested. Examination is the best single variable, yet the best three do
# without it, so a forward search would miss them.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
ranked.plot(left)
ranked.plot(right, kind="map")
save(figure, "subselect-swiss")

# %% [markdown]
# **Example 2** forces variable 1 in and variable 6 out, and aims at the first three principal
# components. Any criterion can then rescore the subsets found. RM would order them differently.

# %%
forced = sr.eleaps(
    swiss_cor, kmin=2, kmax=3, exclude=6, include=1, nsol=3, criterion="gcd", pcindices=[1, 2, 3]
)
rescored = sr.rm.coef(swiss_cor, forced.subsets)
print(forced.to_frame().assign(rm=rescored.ravel(order="F")).to_string(index=False))
compare_ranking("3.3 swiss GCD", ["1,5 1,4 1,2", "1,4,5 1,2,5 1,3,5"], forced)
compare(
    "3.3 swiss GCD", "0.7124687 0.6281922 0.5934854  0.7930632 0.7920334 0.7381808", forced.values
)
compare("3.3 their RM", "0.7476013 0.7585398 0.7945390  0.8686515 0.8791856 0.8554279", rescored)

# %% [markdown]
# **Example 3** picks the measurements that best separate the three species of iris. `H` and `r`
# may be passed as in R.

# %%
separating = sr.eleaps(species.mat, kmin=2, kmax=3, H=species.H, r=species.r, crit="ccr12")
print(separating.to_frame().to_string(index=False))
compare_sets("3.3 iris ccr12, subsets", "1,3 2,3,4", separating.bestsets)
compare("3.3 iris ccr12", "0.9589055 0.9678971", separating.bestvalues)

# %% [markdown]
# **Example 4** is a canonical correlation between the cars' specifications and two prices, those
# of the basic and the premium version. Only the specifications are selected from. This time we
# pass the whole result of `lmHmat`, which brings its own `H` and `r`.

# %%
prices = sr.lmHmat(specifications, cars[["Min.Price", "Max.Price"]])
canonical = sr.eleaps(prices, kmin=4, kmax=6, crit="zeta2")
print(canonical.to_frame().to_string(index=False))
compare_sets("3.3 cars zeta2, subsets", "4,5,10,11 4,5,9,10,11 4,5,9,10,11,12", canonical.bestsets)
compare("3.3 cars zeta2", "0.5792692 0.5981441 0.6116096", canonical.bestvalues)

# %% [markdown]
# **Example 5** returns to the logistic regression. The best values fall as the subsets grow.

# %%
by_wald = sr.eleaps(logistic, criterion="Wald", nsol=3)
print(by_wald.to_frame().to_string(index=False))
compare_ranking("3.3 iris Wald", ["4 1 3", "1,3 3,4 2,4", "2,3,4 1,3,4 1,2,3"], by_wald)
compare(
    "3.3 iris Wald",
    "4.894554 5.147360 5.161553  3.522885 3.952538 3.972410  1.060121 2.224335 3.522879",
    by_wald.values,
    EARLY,
)

# %% [markdown]
# ## 3.4 Simulated annealing with `anneal`
#
# Each of `nsol` runs swaps one variable at a time, and grows ever less willing to accept a worse
# subset. The runs are independent, so solutions can repeat. `sr.set_seed`, or `rng=` in the call,
# makes them reproducible. **Example 1** allows only ten swaps, on `swiss`.

# %%
brief = sr.anneal(swiss_cor, kmin=2, kmax=3, nsol=4, niter=10, criterion="RM")
print(brief.values)
compare_sets("3.4 swiss RM, subsets", "3,6 4,5,6", brief.bestsets)
compare("3.4 swiss RM", "0.8016409 0.9043760", brief.bestvalues)

# %% [markdown]
# **Example 2** seeks six of the 62 farm variables by RV. The paper puts the limit of exact search
# near 35 variables, but for so small a subset our `eleaps` finishes, and proves the answer optimal.

# %%
annealed = sr.anneal(farm_cor, kmin=6, nsol=5, criterion="rv")
proven = sr.eleaps(farm_cor, kmin=6, kmax=6, criterion="rv", timelimit=None)
print(annealed.to_frame().to_string(index=False))
print(f"Exact search: {proven.bestvalues.iloc[0]:.7f}, optimal = {proven.optimal}")
for what, search in dict(anneal=annealed, eleaps=proven).items():
    compare_sets(f"3.4 farm RV by {what}, subset", "2,11,14,40,45,59", search.bestsets)
    compare(f"3.4 farm RV by {what}", "0.8653880", search.bestvalues)

# %% [markdown]
# **Example 3** predicts the maximum expiratory pressure of 25 patients with cystic fibrosis. There
# is one response, so `tau2`, `xi2` and the R² of a least-squares refit all coincide.

# %%
lungs = sr.lmHmat(
    "pemax ~ age + sex + height + weight + bmp + fev1 + rv + frc + tlc", data=cystfibr
)
predictors = sr.anneal(lungs, kmin=4, kmax=6, crit="tau2")
as_xi2 = sr.xi2.coef(lungs.mat, lungs.H, lungs.r, predictors.bestsets).to_numpy()
r_squared = [predictors.refit(size).rsquared for size in (4, 5, 6)]
print(predictors.to_frame().assign(xi2=as_xi2, R2=r_squared).to_string(index=False))
compare_sets("3.4 cystfibr, subsets", "4,5,6,7 4,5,6,7,9 1,3,4,5,6,7", predictors.bestsets)
compare("3.4 cystfibr tau2", "0.6141043 0.6214494 0.6266394", predictors.bestvalues)
compare("3.4 cystfibr R squared of four", "0.6141043", r_squared[0])

# %% [markdown]
# **Example 4** anneals the logistic regression, and arrives where the exact search did.

# %%
cooled = sr.anneal(logistic, 1, 3, nsol=5, criterion="Wald")
print(cooled.bestsets)
compare_sets("3.4 iris Wald, subsets", "4 1,3 2,3,4", cooled.bestsets)
compare("3.4 iris Wald", "4.894554 3.522885 1.060121", cooled.bestvalues, EARLY)

# %% [markdown]
# ## 3.5 Breeding subsets with `genetic`
#
# Pairs of subsets have children that mix their variables, and the best survive. The solutions are
# the last generation. **Example 1** seeks ten farm variables close to the first ten principal
# components. The population has 124 members, two for each variable, as the paper's output shows
# (its text says 100).
#
# Good subsets breed copies of themselves, up to a limit set by `maxclone`. With the default of 5,
# a population that has settled holds six of each, which makes 21 different subsets. Ours settles more
# slowly than R's, so after 100 generations it usually has more than that, and after 400 hardly any
# more. With `maxclone=0` all can differ. Not every seed reaches the paper's best value.

# %%
bred = sr.genetic(farm_cor, kmin=10, crit="gcd")
varied = sr.genetic(farm_cor, kmin=10, maxclone=0, crit="gcd")
different, all_different = (np.unique(run.subsets[:, :, 0], axis=0) for run in (bred, varied))
print(bred.bestvalues, bred.bestsets, different, sep="\n")
print(f"Different subsets: {len(different)}, and {len(all_different)} with maxclone=0")
compare("3.5 farm GCD", "0.7941187", bred.bestvalues)
compare("3.5 different subsets", "21", len(different), "random, and ours settles more slowly")
compare("3.5 the same with maxclone=0", "124", len(all_different))

# %% [markdown]
# **Example 2** relates the first four farm variables to the other 58, by canonical correlation.
# Variable numbers now count within those 58, a trap that the names in `to_frame()` avoid.
#
# For sizes 5 and 6 the paper's run stopped short of the optimum. Its subsets score here just as it
# reports, but better ones exist, as the exact search confirms.

# %%
groups = sr.lmHmat(farm.iloc[:, 4:], farm.iloc[:, :4])
evolved = sr.genetic(groups, kmin=4, kmax=6, crit="zeta2", maxclone=0, popsize=150)
exact = sr.eleaps(groups, kmin=4, kmax=6, crit="zeta2", timelimit=None)
theirs = [
    sr.zeta2.coef(groups.mat, groups.H, groups.r, subset)
    for subset in ([1, 39, 40, 51], [1, 39, 40, 51, 52], [1, 33, 39, 40, 41, 52])
]
winners = evolved.to_frame().query("rank == 1")
print(winners.assign(exact=exact.bestvalues.to_numpy(), paper=theirs).to_string(index=False))
ZETA2 = "0.9165989 0.9255939 0.9342642"
compare("3.5 zeta2 of the paper's subsets", ZETA2, theirs)
for size, text, ours, old in zip((4, 5, 6), ZETA2.split(), winners["value"], theirs, strict=True):
    reason = "a random search: ours found a better subset" if ours > old else ""
    table.add(f"3.5 farm zeta2, size {size}", text, ours, reason)

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
exact.plot(ax, label="exact search")
ax.plot([4, 5, 6], winners["value"], "s", markersize=11, fillstyle="none", label="genetic")
ax.plot([4, 5, 6], theirs, "x", markersize=8, label="the paper's subsets")
ax.legend()
save(figure, "subselect-farm")

# %% [markdown]
# ## 3.6 Local search with `improve`
#
# From a random start, variables are swapped for as long as that helps. **Example 1** uses GCD on
# `swiss`, first freely and then with variable 1 in and variable 6 out.

# %%
free = sr.improve(swiss_cor, kmin=2, kmax=3, nsol=4, criterion="GCD")
bound = sr.improve(swiss_cor, 2, 3, nsol=4, criterion="GCD", include=1, exclude=6)
print(free.bestsets, bound.bestsets, sep="\n")
compare_sets("3.6 swiss GCD, subsets", "3,6 4,5,6", free.bestsets)
compare("3.6 swiss GCD", "0.8487026 0.9253720", free.bestvalues)
compare_sets("3.6 swiss constrained, subsets", "1,2 1,4,5", bound.bestsets)
compare("3.6 swiss constrained", "0.7092591 0.7930632", bound.bestvalues)

# %% [markdown]
# **Example 2** repeats the discriminant analysis of `iris`.

# %%
climbed = sr.improve(species, kmin=2, kmax=3, crit="ccr12")
print(climbed.to_frame().to_string(index=False))
compare_sets("3.6 iris ccr12, subsets", "1,3 2,3,4", climbed.bestsets)
compare("3.6 iris ccr12", "0.9589055 0.9678971", climbed.bestvalues)

# %% [markdown]
# **Example 3** picks the four crab measurements that best show the MANOVA effect of section 2.2.

# %%
prominent = sr.improve(manova, kmin=4, nsol=3, crit="xi2")
print(prominent.to_frame().to_string(index=False))
compare_sets("3.6 crabs xi2, subset", "2,3,6,8", prominent.bestsets)

# %% [markdown]
# ## The paper's results beside ours
#
# Numbers in brackets count through a list, or down the columns of a table of solutions by sizes.
# A matrix is shown by the entry that agrees least.

# %%
table.report()
