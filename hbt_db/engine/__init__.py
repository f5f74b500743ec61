"""One HBT step (Han et al. 2012): arrays in, arrays out. No files and no SQL. Start reading at step.py.

The defaults depart from the paper where PRESETS["paper"] in settings/physics.py says.

The paper's words:

    source      the particles that a subhalo may bind, which it carries from snapshot to snapshot (2.1)
    core        the share of a source at the lowest potential, which sets the frame of unbinding (2.2, A)
    central     the dominant subhalo of a host; the others are its satellites (2.1)
    sat-of-sat  a satellite that fell in as another's satellite (2.3)
    splinter    a subhalo born of a fragment of another's source (C1)
    quasi-halo  a subhalo in no friends-of-friends group (C2)

And ours:

    track       one subhalo through all snapshots
    host        a friends-of-friends group, or a quasi-halo, with all that is resolved in it
    member      a particle of a host
    candidate   a subhalo that a host may turn out to have, such as a source that was routed to it
    newborn     a subhalo that continues no track; each group has a candidate for one, in case no source comes
    offer       what a candidate may bind in this snapshot: its source, and what others have shed
    reserve     the earlier bound particles that will be a satellite's next source (the paper's Msrc2)
    kept source that of a disrupted satellite, which is unbound again for a dynamical time
    tracers     a subhalo's 20 most bound collisionless particles, which stand for it in phase space
    voters      the first 10 tracers, which say where the track has gone by the next snapshot
    rank        a subhalo's place in its host: 0 for the central, then by falling mass
    depth       its level in the host: 0 for the central, 1 for a satellite, 2 for a sat-of-sat
    batch       the consecutive hosts that one call resolves
    partition   what one task holds at a time; a snapshot that fits in memory is a single one

Tracks, hosts, candidates and members are referred to by their row in an array, and -1 stands for none.
"""
