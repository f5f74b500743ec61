"""Physical constants, in the catalogue's units."""

G = 4.30091e-9  # Mpc (km/s)^2 / Msun; h cancels between Mpc/h and Msun/h
MPC_IN_CM = 3.085678e24
MSUN_IN_G = 1.989e33
GYR_IN_S = 3.15576e16
SPLINE_REACH = 2.8  # the spline kernel ends at this many Plummer-equivalent softenings

# Particle types, as GADGET, AREPO and SWIFT number them.
GAS = 0
DARK_MATTER = 1
STARS = 4
BLACK_HOLES = 5
