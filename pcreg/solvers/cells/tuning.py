"""The numbers that steer the matching. A length is in cell sizes unless its line says otherwise.

`python -m benchmarks.corpus` shows what a change to one of them does.
"""

# Words that every test shares
NEAR, SIGNIFICANT = 2.0, 3.0  # sigmas; within the one is chance, and beyond the other is not
FEW, MANY = 8, 250  # cells or points; the one give a statistic, and the other still do in wider cells
SOME, MOST, NEARLY_ALL = 0.15, 0.55, 0.9  # shares of the cells or of the overlap

# Cells
FEWEST_POINTS = 50  # of a cloud
FEWEST_IN_CELL = 3  # points of each cloud; fewer lie on a plane by chance too often
POINTS_PER_CELL = 5.5  # of the sparser cloud; more lose the edges of roofs, and fewer leave cells unshared
POINTS_PER_COLUMN = 8.5  # on the map, which gives about that many in a cell
MOST_IN_CELL = 40  # points that count toward a cell's precision; beyond this, its shape limits it
LEAST_BREADTH = 0.001  # variance across a cell's points; under this they lie on a line
SOUND_BREADTH = 0.012  # and from this on, its thickness shows the noise
MINGLED = 2.5  # times the squared distance between a cell's two means that chance gives

# Thickness: the standard deviation about the cells' planes
THIN = 0.02  # up to here, noise cannot fake a steep slope
THICK = 0.08  # from here on, wider cells may be more precise
BLURRED = 0.12  # a cell so thick agrees with any pose
FILLED = 0.2  # a surface so thick is cut by the faces of every cell, and seems not to move

# Weights
NOISE_QUANTILE = 0.25  # of the cells' thickness; the smoothest cells show the sensor's noise
PLANE_FREEDOMS = 3.5  # that a cell's plane and its two means use up, less half of one for that noise
NOISE_FREEDOMS = 1.3  # that the noise adds to a cell's own thickness, which few points may understate
NARROW_BREADTH = 0.1  # of the mean breadth; points huddled in a corner give a wild normal
ROUGH = 50.0  # times the noise's variance; rougher cells are mostly trees, whose normals are false relief
LEAST_SIGMA = 2e-4  # keeps the weights of noiseless clouds finite

# Where one cloud is thicker than the other
TRIM_FROM = 0.3  # of the thickness; with this excess, the thicker cloud is trimmed to the thinner
LEAST_TRIM = 0.003  # excess; less is no undergrowth, and would be trimmed by the error in the planes
THICKNESS_BIAS = 0.5  # of the excess, which may be a bias in height
GROWTH_ERROR = 0.25  # of the motion that growth explains

# The model error: misfit that no transform removes, such as drift
MODEL_ERRORS = (0.0, 0.004, 0.007, 0.012, 0.02, 0.032, 0.05)  # tried from the least up; the last has no peak
EXACT, LOOSE, PEAKLESS = 0.01, 0.025, 0.045  # up to which it is nil, needs no wider cells, and has a peak
FLANK = 5.0  # sigmas; the residuals' flanks reach from NEAR to here
CLEAR_PEAK = 0.25  # the most cells on the flanks, for each in the peak; a normal distribution has 0.05

# Regions and blocks, which move or stand still as a whole
REGION_CELLS = 4  # across either, at least
CORRELATION = 0.25  # between the residuals of a region that stood still
OVERDISPERSIONS = (1.0, 1.4, 2.0, 3.0, 5.0, 10.0, 30.0, 1e4)  # of the blocks' sigmas, tried from the least up
STRAINED = 1.7  # the blocks' mean χ², over which other poses are tried

# Consensus, when regions disagree
SEEDS = 4  # along each side of the map; each proposes the pose that fits the ground around it
LOCAL_SCALES = (30.0, 6.0, 2.0)  # of the loss, in a usual cell's sigmas, while a seed fits its own ground
GLOBAL_SCALES = (2.0, 1.2, 0.7, 0.5, 0.5)  # and then all the ground
BETTER = 0.06  # share by which another pose's support must beat the present one's
RIVAL = 0.66  # a rival's own support, against the winner's own
RIVAL_ERRORS = 8.0  # model errors between rivals; nearer poses are one surface with some drift

# Observability, by the share of a direction's information that is signal
CHANCE_SIGNAL = 0.2  # that noisy normals reach, as cells weigh more where they agree
FIRM_SIGNAL = 0.5  # the most that is ever asked; with less, wider cells are tried and the pose is probed
FALSE_RELIEF = 0.45  # squared slope over squared thickness; measured in tunnels
CUT_RELIEF = 0.1  # the thickness at which that is 1 on flat ground; it grows with the fourth power; measured

# Steps
FIRST_SCALE = 0.1  # of the loss, before anything is known
GAIN, LEAST_GAIN = 0.95, 0.55  # of a step, left by binning again: with perfect normals, and at least
LEAST_RESPONSE = 0.05  # to a shift, which bounds the variance of the thickest surfaces
LONGEST_STEP = 0.7  # beyond it, the cells that gave the step are no longer shared
NOISE_STEP = 1.6  # sigmas of a pass; a shorter step is noise, and so much of it is allowed every residual
STEP_ERROR = 0.14  # of a step: how far from the solution it may leave the pose

# Levels
# Tried in turn: the first points of each cloud, the first cells in natural sizes, and the fewest such cells
# on the map. The second keeps small features in sight, and the third reaches farthest.
ATTEMPTS = ((4000, 2.2, 90), (150_000, 6.0, 200), (5000, 7.0, 20))
RUNG = 1.8  # factor from one size of cell to the next
CURVED, THINNER = 1.3, 0.98  # factors on the natural cells' thickness, which wider ones may show
VOTING_PASSES, LEVEL_PASSES, PATIENCE = 3, 7, 20  # of a level: to jump, to move on, and to stop wandering

# Grids, which are averaged at the last level
GRID_POINTS, THOROUGH_POINTS, SCAN_POINTS = 55_000, 160_000, 600_000  # spent on those beyond the first
MOST_GRIDS = 5  # on a clean pair; they leave a quarter less error than one
CHANGE_GRIDS = 12  # where the clouds differ or are thick
QUIET = 1.2  # the pose has settled when its variance is within this factor of that of so many grids

# The verdict
PROBE = 2.0  # how far a doubtful pose is displaced
MOST_KEPT = 0.7  # of its support; thick surfaces keep up to 0.6 at a wrong pose
CONTAINED, COINCIDENT = 0.85, 0.96  # containments; shadows leave about 0.7, and another forest up to 0.91
CLEAN_AGREEMENT = 0.72  # the cells' mean robust weight; noise alone gives 0.8
MOST_SCALE = 1.25  # factor by which a cloud may stretch or shrink
