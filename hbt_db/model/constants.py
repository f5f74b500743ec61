"""Physical constants, in the catalogue's units."""

G = 4.30091e-9  # Mpc (km/s)^2 / Msun; h cancels between Mpc/h and Msun/h
MPC_IN_CM = 3.085678e24
MSUN_IN_G = 1.989e33
GYR_IN_S = 3.15576e16
SPLINE_REACH = 2.8  # the spline kernel ends at this many Plummer-equivalent softenings

GAS, DARK_MATTER = 0, 1  # particle types, as GADGET, AREPO and SWIFT number them
