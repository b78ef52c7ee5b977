"""The constants of a fit that are tuned on labelled data. Others stand where they are used.

`benchmarks/tuning.py` chooses them on half of some labelled sets, and scores the other half.
"""

# An edge weighs its length to minus this power, so groups fuse last across sparse regions.
POWER = 3
# Of the median length. Shorter edges weigh no more, or chance pairs would decide the borders.
SHORTEST = 0.4

# Times the root of the number of nodes: the least size of a core. Smaller groups fuse by chance.
LEAST_CORE = 1 / 6
# Of all rows. With fewer in the cores, the solution would have too little say in the clusters.
LEAST_FUSED = 0.3

# A resolution is the share of all weight that clusters may cut to gain a nat of entropy.
# Halving data with no structure costs more than this one.
TOP_RESOLUTION = 0.03
# What a small graph adds to it, since there a row's neighbours span much of its cluster.
TOP_RESOLUTION_PER_EDGE = 0.3
# Times the least core's size to the power -2 / dimension: a resolution that cuts any data into
# patches of that size. Higher ones would all vote for those, so with many rows this is the top.
PATCH_RESOLUTION = 0.35
# Of the top resolution. A cheaper split is a gap, and earns no more votes for being wider.
LOWEST_RESOLUTION = 4.5e-4
# In over three dimensions the cheapest splits only separate families of clusters, so finer ones
# get more votes: by their entropy, to this power times the log of a third of the dimension.
FINENESS = 5.0
# The power of two clusterings' agreement at which one gets the other's votes.
SHARPNESS = 8

# With k given: what log entropy is worth beside log cut. With less, splitting off a few rows wins.
EVENNESS = 8.0
# With k given: what agreement with the clusters that are found without k is worth beside log cut.
AGREEMENT = 4.0
