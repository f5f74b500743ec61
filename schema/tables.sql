-- Rendered from migrations/ by `make schema`. Do not edit.
BEGIN;
CREATE TABLE _hbt_db_format (
    version_num VARCHAR(32) NOT NULL
);
-- Running upgrade  -> 1
CREATE TABLE simulation (
    box_size DOUBLE PRECISION,
    expanding BOOLEAN NOT NULL,
    omega_m DOUBLE PRECISION,
    omega_lambda DOUBLE PRECISION,
    omega_baryon DOUBLE PRECISION,
    hubble_param DOUBLE PRECISION NOT NULL,
    particle_masses DOUBLE PRECISION[] NOT NULL,
    softening_comoving DOUBLE PRECISION[] NOT NULL,
    softening_max_physical DOUBLE PRECISION[] NOT NULL
);
COMMENT ON TABLE simulation IS 'One row: what holds for the whole run';
COMMENT ON COLUMN simulation.box_size IS 'Side of the periodic box; NULL if there is none [comoving Mpc/h]';
COMMENT ON COLUMN simulation.expanding IS 'Whether the run is cosmological; if not, the scale factor is 1';
COMMENT ON COLUMN simulation.omega_m IS 'Matter density parameter at z = 0';
COMMENT ON COLUMN simulation.omega_lambda IS 'Dark-energy density parameter at z = 0';
COMMENT ON COLUMN simulation.omega_baryon IS 'Baryon density parameter at z = 0';
COMMENT ON COLUMN simulation.hubble_param IS 'The h of the units: H0 / (100 km/s/Mpc) in a cosmological run';
COMMENT ON COLUMN simulation.particle_masses IS 'Element t + 1 is the particle mass of type t; NULL if masses differ or it is absent [Msun/h]';
COMMENT ON COLUMN simulation.softening_comoving IS 'Element t + 1 is the Plummer-equivalent softening of type t [comoving Mpc/h]';
COMMENT ON COLUMN simulation.softening_max_physical IS 'Element t + 1 is the largest softening of type t [physical Mpc/h]';
CREATE TABLE commands (
    command_id INTEGER NOT NULL,
    command VARCHAR NOT NULL,
    version VARCHAR NOT NULL,
    started TIMESTAMP WITHOUT TIME ZONE NOT NULL,
    finished TIMESTAMP WITHOUT TIME ZONE,
    settings VARCHAR NOT NULL,
    inputs VARCHAR NOT NULL,
    timings VARCHAR
);
COMMENT ON TABLE commands IS 'One row per command that wrote to the catalogue';
COMMENT ON COLUMN commands.command_id IS 'Counts from 1, in order of starting';
COMMENT ON COLUMN commands.command IS 'trace, import, match, measure or migrate';
COMMENT ON COLUMN commands.version IS 'The hbt-db version that ran it';
COMMENT ON COLUMN commands.started IS 'When it started [UTC]';
COMMENT ON COLUMN commands.finished IS 'When it ended; NULL if it was interrupted [UTC]';
COMMENT ON COLUMN commands.settings IS 'Every setting in force, as JSON';
COMMENT ON COLUMN commands.inputs IS 'What it read, as JSON; ''run'' is the folder of a trace';
COMMENT ON COLUMN commands.timings IS 'Time per stage, as JSON [s]';
CREATE TABLE snapshots (
    snapshot INTEGER NOT NULL,
    scale_factor DOUBLE PRECISION NOT NULL,
    redshift DOUBLE PRECISION NOT NULL,
    time DOUBLE PRECISION NOT NULL,
    hubble DOUBLE PRECISION NOT NULL,
    critical_density DOUBLE PRECISION,
    virial_overdensity DOUBLE PRECISION,
    softening DOUBLE PRECISION NOT NULL,
    n_particles BIGINT NOT NULL,
    n_missing BIGINT NOT NULL,
    n_missing_cores BIGINT NOT NULL,
    has_all_particle_lists BOOLEAN NOT NULL
);
COMMENT ON TABLE snapshots IS 'One row per traced snapshot';
COMMENT ON COLUMN snapshots.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN snapshots.scale_factor IS 'Scale factor; 1 without expansion';
COMMENT ON COLUMN snapshots.redshift IS 'Redshift; 0 without expansion';
COMMENT ON COLUMN snapshots.time IS 'Age of the universe, or the run''s own time without expansion [Gyr]';
COMMENT ON COLUMN snapshots.hubble IS 'Expansion rate, 100 E(z); 0 without expansion [km/s per physical Mpc/h]';
COMMENT ON COLUMN snapshots.critical_density IS 'Critical density [Msun/h per physical (Mpc/h)^3]';
COMMENT ON COLUMN snapshots.virial_overdensity IS 'Bryan & Norman''s virial density over the critical density';
COMMENT ON COLUMN snapshots.softening IS 'Plummer-equivalent softening of dark matter [comoving Mpc/h]';
COMMENT ON COLUMN snapshots.n_particles IS 'Particles in the snapshot';
COMMENT ON COLUMN snapshots.n_missing IS 'Tracers bound in the previous traced snapshot and absent from this one';
COMMENT ON COLUMN snapshots.n_missing_cores IS 'Subhaloes of the previous traced snapshot whose whole core is absent';
COMMENT ON COLUMN snapshots.has_all_particle_lists IS 'Whether bound_particles holds every subhalo of the snapshot';
CREATE TABLE hosts (
    snapshot INTEGER NOT NULL,
    host_id BIGINT NOT NULL,
    central_track_id BIGINT,
    n_subhaloes INTEGER NOT NULL,
    n_particles BIGINT NOT NULL,
    m_fof DOUBLE PRECISION NOT NULL,
    x REAL NOT NULL,
    y REAL NOT NULL,
    z REAL NOT NULL,
    vx REAL NOT NULL,
    vy REAL NOT NULL,
    vz REAL NOT NULL,
    m200c DOUBLE PRECISION,
    r200c REAL,
    m200m DOUBLE PRECISION,
    r200m REAL,
    m_vir DOUBLE PRECISION,
    r_vir REAL
);
COMMENT ON TABLE hosts IS 'One row per friends-of-friends group, even one with no subhalo';
COMMENT ON COLUMN hosts.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN hosts.host_id IS 'The input''s own FoF row or label';
COMMENT ON COLUMN hosts.central_track_id IS 'Track of the central; NULL if nothing in the group is bound';
COMMENT ON COLUMN hosts.n_subhaloes IS 'Resolved subhaloes, the central included';
COMMENT ON COLUMN hosts.n_particles IS 'Members of the group';
COMMENT ON COLUMN hosts.m_fof IS 'Mass of the members [Msun/h]';
COMMENT ON COLUMN hosts.x IS 'Position of the central, else the members'' centre of mass, x component [comoving Mpc/h]';
COMMENT ON COLUMN hosts.y IS 'Position of the central, else the members'' centre of mass, y component [comoving Mpc/h]';
COMMENT ON COLUMN hosts.z IS 'Position of the central, else the members'' centre of mass, z component [comoving Mpc/h]';
COMMENT ON COLUMN hosts.vx IS 'Mass-weighted mean peculiar velocity of the members, x component [km/s]';
COMMENT ON COLUMN hosts.vy IS 'Mass-weighted mean peculiar velocity of the members, y component [km/s]';
COMMENT ON COLUMN hosts.vz IS 'Mass-weighted mean peculiar velocity of the members, z component [km/s]';
COMMENT ON COLUMN hosts.m200c IS 'All mass inside r200c; NULL without a central or such a sphere [Msun/h]';
COMMENT ON COLUMN hosts.r200c IS 'Radius about the central at 200 times the critical density [comoving Mpc/h]';
COMMENT ON COLUMN hosts.m200m IS 'All mass inside r200m [Msun/h]';
COMMENT ON COLUMN hosts.r200m IS 'Radius about the central at 200 times the mean density [comoving Mpc/h]';
COMMENT ON COLUMN hosts.m_vir IS 'All mass inside r_vir [Msun/h]';
COMMENT ON COLUMN hosts.r_vir IS 'Radius about the central at Bryan & Norman''s density [comoving Mpc/h]';
CREATE TABLE subhaloes (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    host_id BIGINT,
    rank INTEGER NOT NULL,
    parent_track_id BIGINT,
    depth INTEGER NOT NULL,
    n_bound BIGINT NOT NULL,
    m_bound DOUBLE PRECISION NOT NULL,
    x REAL NOT NULL,
    y REAL NOT NULL,
    z REAL NOT NULL,
    vx REAL NOT NULL,
    vy REAL NOT NULL,
    vz REAL NOT NULL,
    v_max REAL NOT NULL,
    r_max REAL NOT NULL,
    r_half REAL NOT NULL,
    most_bound_id UBigInt NOT NULL,
    m_peak DOUBLE PRECISION NOT NULL,
    v_peak REAL NOT NULL,
    jx REAL NOT NULL,
    jy REAL NOT NULL,
    jz REAL NOT NULL,
    spin REAL NOT NULL,
    sigma_v REAL NOT NULL,
    kinetic_energy REAL NOT NULL,
    potential_energy REAL NOT NULL,
    b_to_a REAL,
    c_to_a REAL,
    n_bound_by_type BIGINT[] NOT NULL,
    m_bound_by_type DOUBLE PRECISION[] NOT NULL
);
COMMENT ON TABLE subhaloes IS 'One row per resolved subhalo in a snapshot';
COMMENT ON COLUMN subhaloes.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN subhaloes.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN subhaloes.host_id IS 'Its FoF group; NULL for a quasi-halo';
COMMENT ON COLUMN subhaloes.rank IS '0 for a central or quasi-halo; satellites count from 1 by falling bound mass';
COMMENT ON COLUMN subhaloes.parent_track_id IS 'The subhalo whose satellite it is; NULL at rank 0';
COMMENT ON COLUMN subhaloes.depth IS '0 at rank 0, 1 for the central''s satellites, 2 for sat-of-sats, and so on';
COMMENT ON COLUMN subhaloes.n_bound IS 'Bound particles, none of which is bound to another subhalo';
COMMENT ON COLUMN subhaloes.m_bound IS 'Their mass [Msun/h]';
COMMENT ON COLUMN subhaloes.x IS 'Position of the most bound particle, x component [comoving Mpc/h]';
COMMENT ON COLUMN subhaloes.y IS 'Position of the most bound particle, y component [comoving Mpc/h]';
COMMENT ON COLUMN subhaloes.z IS 'Position of the most bound particle, z component [comoving Mpc/h]';
COMMENT ON COLUMN subhaloes.vx IS 'Mass-weighted mean peculiar velocity of the bound particles, x component [km/s]';
COMMENT ON COLUMN subhaloes.vy IS 'Mass-weighted mean peculiar velocity of the bound particles, y component [km/s]';
COMMENT ON COLUMN subhaloes.vz IS 'Mass-weighted mean peculiar velocity of the bound particles, z component [km/s]';
COMMENT ON COLUMN subhaloes.v_max IS 'Peak circular velocity, beyond the softening and 5 particles [km/s]';
COMMENT ON COLUMN subhaloes.r_max IS 'Radius of v_max [comoving Mpc/h]';
COMMENT ON COLUMN subhaloes.r_half IS 'Radius holding half of the bound mass [comoving Mpc/h]';
COMMENT ON COLUMN subhaloes.most_bound_id IS 'ID of the most bound particle of a tracer type';
COMMENT ON COLUMN subhaloes.m_peak IS 'Largest m_bound of the track so far [Msun/h]';
COMMENT ON COLUMN subhaloes.v_peak IS 'Largest v_max of the track so far [km/s]';
COMMENT ON COLUMN subhaloes.jx IS 'Specific angular momentum about the centre of mass, x component [physical Mpc/h km/s]';
COMMENT ON COLUMN subhaloes.jy IS 'Specific angular momentum about the centre of mass, y component [physical Mpc/h km/s]';
COMMENT ON COLUMN subhaloes.jz IS 'Specific angular momentum about the centre of mass, z component [physical Mpc/h km/s]';
COMMENT ON COLUMN subhaloes.spin IS 'Peebles''s spin parameter of the bound particles';
COMMENT ON COLUMN subhaloes.sigma_v IS 'One-dimensional velocity dispersion, Hubble flow included [km/s]';
COMMENT ON COLUMN subhaloes.kinetic_energy IS 'Kinetic energy per unit mass, Hubble flow included [(km/s)^2]';
COMMENT ON COLUMN subhaloes.potential_energy IS 'Self-potential energy per unit mass; negative [(km/s)^2]';
COMMENT ON COLUMN subhaloes.b_to_a IS 'Middle over major axis, from the bound particles'' second moments';
COMMENT ON COLUMN subhaloes.c_to_a IS 'Minor over major axis, likewise';
COMMENT ON COLUMN subhaloes.n_bound_by_type IS 'Element t + 1 counts the bound particles of type t';
COMMENT ON COLUMN subhaloes.m_bound_by_type IS 'Element t + 1 is the bound mass of type t [Msun/h]';
CREATE TABLE sources (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    n_source BIGINT NOT NULL,
    core_fraction DOUBLE PRECISION NOT NULL,
    n_reserve BIGINT NOT NULL,
    replaced_snapshot INTEGER NOT NULL
);
COMMENT ON TABLE sources IS 'One row per subhalo: the candidate particles it takes to the next snapshot';
COMMENT ON COLUMN sources.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN sources.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN sources.n_source IS 'Particles in the source; what its satellites lend it is not counted';
COMMENT ON COLUMN sources.core_fraction IS 'CoreFrac for its next unbinding';
COMMENT ON COLUMN sources.n_reserve IS 'Particles in the reserve, its next source; 0 if it has none yet';
COMMENT ON COLUMN sources.replaced_snapshot IS 'When the source was last replaced; a central''s is every snapshot';
CREATE TABLE sat_of_sat (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    ancestor_track_id BIGINT NOT NULL,
    levels INTEGER NOT NULL
);
COMMENT ON TABLE sat_of_sat IS 'One row per satellite and each of its ancestors in the host';
COMMENT ON COLUMN sat_of_sat.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN sat_of_sat.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN sat_of_sat.ancestor_track_id IS 'A subhalo above it in the hierarchy, the central included';
COMMENT ON COLUMN sat_of_sat.levels IS '1 for its parent, 2 for the parent''s parent, and so on';
CREATE TABLE links (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    descendant_snapshot INTEGER NOT NULL,
    descendant_track_id BIGINT NOT NULL,
    kind VARCHAR NOT NULL,
    n_shared BIGINT NOT NULL
);
COMMENT ON TABLE links IS 'One row per edge of the merger graph';
COMMENT ON COLUMN links.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN links.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN links.descendant_snapshot IS 'Snapshot of the descendant; after a gap, not the next one';
COMMENT ON COLUMN links.descendant_track_id IS 'Track of the descendant';
COMMENT ON COLUMN links.kind IS 'main (the same track), merger (the track ends) or splinter (a track starts)';
COMMENT ON COLUMN links.n_shared IS 'Particles bound to both ends; across a gap, only the core is counted';
CREATE TABLE bound_particles (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    particle_ids UBigInt[] NOT NULL
);
COMMENT ON TABLE bound_particles IS 'One row per subhalo whose particle list is kept';
COMMENT ON COLUMN bound_particles.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN bound_particles.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN bound_particles.particle_ids IS 'IDs of the bound particles, most bound first';
CREATE TABLE orphans (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    host_id BIGINT,
    most_bound_id UBigInt NOT NULL,
    x REAL,
    y REAL,
    z REAL,
    vx REAL,
    vy REAL,
    vz REAL,
    carrier_track_id BIGINT
);
COMMENT ON TABLE orphans IS 'One row per sunk or disrupted track in each later snapshot, until it revives';
COMMENT ON COLUMN orphans.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN orphans.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN orphans.host_id IS 'FoF group of its particle; NULL if in none';
COMMENT ON COLUMN orphans.most_bound_id IS 'The particle: the most bound one when last resolved';
COMMENT ON COLUMN orphans.x IS 'Its position; NULL if it is missing from the snapshot, x component [comoving Mpc/h]';
COMMENT ON COLUMN orphans.y IS 'Its position; NULL if it is missing from the snapshot, y component [comoving Mpc/h]';
COMMENT ON COLUMN orphans.z IS 'Its position; NULL if it is missing from the snapshot, z component [comoving Mpc/h]';
COMMENT ON COLUMN orphans.vx IS 'Its peculiar velocity, x component [km/s]';
COMMENT ON COLUMN orphans.vy IS 'Its peculiar velocity, y component [km/s]';
COMMENT ON COLUMN orphans.vz IS 'Its peculiar velocity, z component [km/s]';
COMMENT ON COLUMN orphans.carrier_track_id IS 'The subhalo that binds it, else its host''s central, else NULL';
CREATE TABLE events (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    kind VARCHAR NOT NULL,
    other_track_id BIGINT
);
COMMENT ON TABLE events IS 'One row per turning point of a track';
COMMENT ON COLUMN events.snapshot IS 'The first snapshot that shows the change';
COMMENT ON COLUMN events.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN events.kind IS 'birth, infall, ejection, host_change, central_swap, sinking, disruption or revival';
COMMENT ON COLUMN events.other_track_id IS 'The track it split from, the central it joined, left or swapped with, or its descendant';
CREATE TABLE tracks (
    track_id BIGINT NOT NULL,
    birth_snapshot INTEGER NOT NULL,
    last_snapshot INTEGER NOT NULL,
    fate VARCHAR NOT NULL,
    origin VARCHAR NOT NULL,
    origin_track_id BIGINT,
    descendant_track_id BIGINT,
    n_snapshots INTEGER NOT NULL,
    first_infall_snapshot INTEGER,
    last_isolation_snapshot INTEGER,
    m_peak DOUBLE PRECISION NOT NULL,
    m_peak_snapshot INTEGER NOT NULL,
    v_peak REAL NOT NULL,
    v_peak_snapshot INTEGER NOT NULL
);
COMMENT ON TABLE tracks IS 'One row per subhalo''s life; derived when a trace ends';
COMMENT ON COLUMN tracks.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN tracks.birth_snapshot IS 'First snapshot in which it is resolved';
COMMENT ON COLUMN tracks.last_snapshot IS 'Last snapshot in which it is resolved';
COMMENT ON COLUMN tracks.fate IS 'alive, sunk or disrupted';
COMMENT ON COLUMN tracks.origin IS 'halo (a new FoF group) or splinter (split from another track)';
COMMENT ON COLUMN tracks.origin_track_id IS 'The track a splinter split from';
COMMENT ON COLUMN tracks.descendant_track_id IS 'The track it merged into';
COMMENT ON COLUMN tracks.n_snapshots IS 'Snapshots in which it is resolved';
COMMENT ON COLUMN tracks.first_infall_snapshot IS 'First snapshot as a satellite';
COMMENT ON COLUMN tracks.last_isolation_snapshot IS 'Last snapshot at rank 0';
COMMENT ON COLUMN tracks.m_peak IS 'Largest m_bound of its life [Msun/h]';
COMMENT ON COLUMN tracks.m_peak_snapshot IS 'When it first reached m_peak';
COMMENT ON COLUMN tracks.v_peak IS 'Largest v_max of its life [km/s]';
COMMENT ON COLUMN tracks.v_peak_snapshot IS 'When it first reached v_peak';
CREATE TABLE tree_nodes (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    node_id BIGINT NOT NULL,
    descendant_id BIGINT,
    first_progenitor_id BIGINT,
    next_progenitor_id BIGINT,
    last_progenitor_id BIGINT NOT NULL,
    main_leaf_id BIGINT NOT NULL,
    root_id BIGINT NOT NULL,
    forest_id BIGINT NOT NULL
);
COMMENT ON TABLE tree_nodes IS 'One row per subhalo, in depth-first order; derived when a trace ends, so IDs change if it is extended';
COMMENT ON COLUMN tree_nodes.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN tree_nodes.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN tree_nodes.node_id IS 'Depth-first number: a node, then each progenitor''s subtree in turn';
COMMENT ON COLUMN tree_nodes.descendant_id IS 'Node at the end of its main or merger link';
COMMENT ON COLUMN tree_nodes.first_progenitor_id IS 'Its main progenitor, which is node_id + 1';
COMMENT ON COLUMN tree_nodes.next_progenitor_id IS 'The next progenitor of the same descendant';
COMMENT ON COLUMN tree_nodes.last_progenitor_id IS 'Its subtree is the nodes from node_id to this one';
COMMENT ON COLUMN tree_nodes.main_leaf_id IS 'Its main branch is the nodes from node_id to this one';
COMMENT ON COLUMN tree_nodes.root_id IS 'The end of its chain of descendants';
COMMENT ON COLUMN tree_nodes.forest_id IS 'Lowest node_id of the trees that ever share a host with it';
CREATE TABLE _branches (
    node_id BIGINT NOT NULL,
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    host_id BIGINT,
    rank INTEGER NOT NULL,
    parent_track_id BIGINT,
    n_bound BIGINT NOT NULL,
    m_bound DOUBLE PRECISION NOT NULL,
    v_max REAL NOT NULL,
    r_half REAL NOT NULL,
    central_track_id BIGINT,
    host_m200c DOUBLE PRECISION,
    host_r200c REAL,
    distance DOUBLE PRECISION,
    n_source BIGINT
);
COMMENT ON TABLE _branches IS 'Private: what the queries of branches and trees show, in depth-first order; derived with tree_nodes';
COMMENT ON COLUMN _branches.node_id IS 'As in tree_nodes';
COMMENT ON COLUMN _branches.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN _branches.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN _branches.host_id IS 'As in subhaloes';
COMMENT ON COLUMN _branches.rank IS 'As in subhaloes';
COMMENT ON COLUMN _branches.parent_track_id IS 'As in subhaloes';
COMMENT ON COLUMN _branches.n_bound IS 'As in subhaloes';
COMMENT ON COLUMN _branches.m_bound IS 'As in subhaloes [Msun/h]';
COMMENT ON COLUMN _branches.v_max IS 'As in subhaloes [km/s]';
COMMENT ON COLUMN _branches.r_half IS 'As in subhaloes [comoving Mpc/h]';
COMMENT ON COLUMN _branches.central_track_id IS 'As in hosts';
COMMENT ON COLUMN _branches.host_m200c IS 'As in hosts [Msun/h]';
COMMENT ON COLUMN _branches.host_r200c IS 'As in hosts [comoving Mpc/h]';
COMMENT ON COLUMN _branches.distance IS 'From the centre of its host [comoving Mpc/h]';
COMMENT ON COLUMN _branches.n_source IS 'As in sources';
CREATE TABLE _branch_ends (
    track_id BIGINT NOT NULL,
    latest_id BIGINT NOT NULL,
    earliest_id BIGINT NOT NULL
);
COMMENT ON TABLE _branch_ends IS 'Private: the range of node IDs that each track has; derived with tree_nodes';
COMMENT ON COLUMN _branch_ends.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN _branch_ends.latest_id IS 'Its last node, which has the lowest ID';
COMMENT ON COLUMN _branch_ends.earliest_id IS 'Its first node';
CREATE TABLE _resume_state (
    snapshot INTEGER NOT NULL,
    name VARCHAR NOT NULL,
    piece INTEGER NOT NULL,
    content BYTEA NOT NULL
);
COMMENT ON TABLE _resume_state IS 'Private: what the next snapshot needs, replaced each snapshot';
COMMENT ON COLUMN _resume_state.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN _resume_state.name IS 'What the piece holds';
COMMENT ON COLUMN _resume_state.piece IS 'Counts from 0 within a name';
COMMENT ON COLUMN _resume_state.content IS 'Packed arrays';
CREATE TABLE external_snapshots (
    finder VARCHAR NOT NULL,
    snapshot INTEGER NOT NULL,
    format VARCHAR NOT NULL,
    source_snapshot INTEGER NOT NULL,
    same_run BOOLEAN NOT NULL,
    has_all_particle_lists BOOLEAN NOT NULL,
    has_links BOOLEAN NOT NULL
);
COMMENT ON TABLE external_snapshots IS 'One row per imported finder and snapshot, even one with no subhalo';
COMMENT ON COLUMN external_snapshots.finder IS 'The label given at import';
COMMENT ON COLUMN external_snapshots.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN external_snapshots.format IS 'subfind, hbt-plus or hbt-db';
COMMENT ON COLUMN external_snapshots.source_snapshot IS 'The finder''s own number for the snapshot, paired by time';
COMMENT ON COLUMN external_snapshots.same_run IS 'False for a twin run, whose particles lie elsewhere than ours';
COMMENT ON COLUMN external_snapshots.has_all_particle_lists IS 'Whether external_particles holds each of its subhaloes';
COMMENT ON COLUMN external_snapshots.has_links IS 'Whether the finder''s trees were imported';
CREATE TABLE external_hosts (
    finder VARCHAR NOT NULL,
    snapshot INTEGER NOT NULL,
    host_id BIGINT NOT NULL,
    central_subhalo_id BIGINT NOT NULL,
    x REAL NOT NULL,
    y REAL NOT NULL,
    z REAL NOT NULL,
    n_particles BIGINT,
    m_fof DOUBLE PRECISION,
    m200c DOUBLE PRECISION,
    r200c REAL,
    m200m DOUBLE PRECISION,
    r200m REAL,
    m_vir DOUBLE PRECISION,
    r_vir REAL
);
COMMENT ON TABLE external_hosts IS 'One row per group in which an imported finder has a central; HBT+ stores no groups, and gets ours';
COMMENT ON COLUMN external_hosts.finder IS 'The label given at import';
COMMENT ON COLUMN external_hosts.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN external_hosts.host_id IS 'The finder''s own FoF row or label';
COMMENT ON COLUMN external_hosts.central_subhalo_id IS 'The subhalo_id of its central';
COMMENT ON COLUMN external_hosts.x IS 'Position of the central, x component [comoving Mpc/h]';
COMMENT ON COLUMN external_hosts.y IS 'Position of the central, y component [comoving Mpc/h]';
COMMENT ON COLUMN external_hosts.z IS 'Position of the central, z component [comoving Mpc/h]';
COMMENT ON COLUMN external_hosts.n_particles IS 'Members of the group';
COMMENT ON COLUMN external_hosts.m_fof IS 'Mass of the members [Msun/h]';
COMMENT ON COLUMN external_hosts.m200c IS 'All mass inside r200c [Msun/h]';
COMMENT ON COLUMN external_hosts.r200c IS 'Radius at 200 times the critical density [comoving Mpc/h]';
COMMENT ON COLUMN external_hosts.m200m IS 'All mass inside r200m [Msun/h]';
COMMENT ON COLUMN external_hosts.r200m IS 'Radius at 200 times the mean density [comoving Mpc/h]';
COMMENT ON COLUMN external_hosts.m_vir IS 'All mass inside r_vir [Msun/h]';
COMMENT ON COLUMN external_hosts.r_vir IS 'Radius at Bryan & Norman''s density [comoving Mpc/h]';
CREATE TABLE external_subhaloes (
    finder VARCHAR NOT NULL,
    snapshot INTEGER NOT NULL,
    subhalo_id BIGINT NOT NULL,
    track_id BIGINT,
    host_id BIGINT,
    rank INTEGER NOT NULL,
    n_bound BIGINT NOT NULL,
    m_bound DOUBLE PRECISION NOT NULL,
    x REAL NOT NULL,
    y REAL NOT NULL,
    z REAL NOT NULL,
    vx REAL NOT NULL,
    vy REAL NOT NULL,
    vz REAL NOT NULL,
    v_max REAL,
    r_max REAL,
    r_half REAL,
    most_bound_id UBigInt,
    m_peak DOUBLE PRECISION,
    v_peak REAL
);
COMMENT ON TABLE external_subhaloes IS 'One row per resolved subhalo of an imported finder in a snapshot';
COMMENT ON COLUMN external_subhaloes.finder IS 'The label given at import';
COMMENT ON COLUMN external_subhaloes.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN external_subhaloes.subhalo_id IS 'Its row in the finder''s catalogue; the track, for hbt-db''s own';
COMMENT ON COLUMN external_subhaloes.track_id IS 'The finder''s own track, else its main branch; NULL without trees';
COMMENT ON COLUMN external_subhaloes.host_id IS 'Its group in external_hosts; NULL if it has none';
COMMENT ON COLUMN external_subhaloes.rank IS '0 for a central or hostless subhalo; satellites count from 1';
COMMENT ON COLUMN external_subhaloes.n_bound IS 'Bound particles';
COMMENT ON COLUMN external_subhaloes.m_bound IS 'Their mass [Msun/h]';
COMMENT ON COLUMN external_subhaloes.x IS 'The finder''s centre, x component [comoving Mpc/h]';
COMMENT ON COLUMN external_subhaloes.y IS 'The finder''s centre, y component [comoving Mpc/h]';
COMMENT ON COLUMN external_subhaloes.z IS 'The finder''s centre, z component [comoving Mpc/h]';
COMMENT ON COLUMN external_subhaloes.vx IS 'Mean peculiar velocity, x component [km/s]';
COMMENT ON COLUMN external_subhaloes.vy IS 'Mean peculiar velocity, y component [km/s]';
COMMENT ON COLUMN external_subhaloes.vz IS 'Mean peculiar velocity, z component [km/s]';
COMMENT ON COLUMN external_subhaloes.v_max IS 'Peak circular velocity [km/s]';
COMMENT ON COLUMN external_subhaloes.r_max IS 'Radius of v_max [comoving Mpc/h]';
COMMENT ON COLUMN external_subhaloes.r_half IS 'Radius holding half of the bound mass [comoving Mpc/h]';
COMMENT ON COLUMN external_subhaloes.most_bound_id IS 'ID of the most bound particle';
COMMENT ON COLUMN external_subhaloes.m_peak IS 'Largest m_bound of the track so far; NULL without trees [Msun/h]';
COMMENT ON COLUMN external_subhaloes.v_peak IS 'Largest v_max of the track so far; NULL without trees [km/s]';
CREATE TABLE external_particles (
    finder VARCHAR NOT NULL,
    snapshot INTEGER NOT NULL,
    subhalo_id BIGINT NOT NULL,
    track_id BIGINT,
    particle_ids UBigInt[] NOT NULL
);
COMMENT ON TABLE external_particles IS 'One row per imported subhalo that came with a particle list';
COMMENT ON COLUMN external_particles.finder IS 'The label given at import';
COMMENT ON COLUMN external_particles.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN external_particles.subhalo_id IS 'Its row in the finder''s catalogue; the track, for hbt-db''s own';
COMMENT ON COLUMN external_particles.track_id IS 'The finder''s own track, else its main branch; NULL without trees';
COMMENT ON COLUMN external_particles.particle_ids IS 'IDs of the bound particles, most bound first';
CREATE TABLE external_links (
    finder VARCHAR NOT NULL,
    snapshot INTEGER NOT NULL,
    subhalo_id BIGINT NOT NULL,
    track_id BIGINT,
    descendant_snapshot INTEGER NOT NULL,
    descendant_subhalo_id BIGINT NOT NULL,
    descendant_track_id BIGINT NOT NULL,
    kind VARCHAR NOT NULL
);
COMMENT ON TABLE external_links IS 'One row per edge of an imported finder''s merger graph';
COMMENT ON COLUMN external_links.finder IS 'The label given at import';
COMMENT ON COLUMN external_links.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN external_links.subhalo_id IS 'Its row in the finder''s catalogue; the track, for hbt-db''s own';
COMMENT ON COLUMN external_links.track_id IS 'The finder''s own track, else its main branch; NULL without trees';
COMMENT ON COLUMN external_links.descendant_snapshot IS 'Snapshot of the descendant; after a gap, not the next one';
COMMENT ON COLUMN external_links.descendant_subhalo_id IS 'The subhalo_id of the descendant';
COMMENT ON COLUMN external_links.descendant_track_id IS 'Track of the descendant';
COMMENT ON COLUMN external_links.kind IS 'main (the same track), merger (the track ends) or splinter (a track starts)';
CREATE TABLE matches (
    finder VARCHAR NOT NULL,
    snapshot INTEGER NOT NULL,
    side VARCHAR NOT NULL,
    track_id BIGINT,
    subhalo_id BIGINT,
    category VARCHAR NOT NULL,
    n_shared BIGINT NOT NULL,
    weight_fraction REAL NOT NULL
);
COMMENT ON TABLE matches IS 'One row per subhalo, ours or imported, with its correspondence on the other side';
COMMENT ON COLUMN matches.finder IS 'The label given at import';
COMMENT ON COLUMN matches.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN matches.side IS 'Whose subhalo the row is about: own or external';
COMMENT ON COLUMN matches.track_id IS 'Our subhalo; NULL for an unmatched external one';
COMMENT ON COLUMN matches.subhalo_id IS 'The imported subhalo; NULL for an unmatched one of ours';
COMMENT ON COLUMN matches.category IS 'bilateral (matched back), unilateral (not matched back) or unmatched';
COMMENT ON COLUMN matches.n_shared IS 'Particles bound to both; 0 if unmatched';
COMMENT ON COLUMN matches.weight_fraction IS 'Their share of the subhalo''s weights, 1 / (1 + sqrt(rank))';
CREATE TABLE sizes (
    finder VARCHAR NOT NULL,
    snapshot INTEGER NOT NULL,
    subhalo_id BIGINT NOT NULL,
    distance REAL NOT NULL,
    m_enclosed DOUBLE PRECISION NOT NULL,
    mass_slope REAL,
    r_tidal REAL,
    r_eq REAL,
    r_eq_002 REAL
);
COMMENT ON TABLE sizes IS 'One row per measured satellite, ours or imported';
COMMENT ON COLUMN sizes.finder IS 'hbt-db for our subhaloes, else the label given at import';
COMMENT ON COLUMN sizes.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN sizes.subhalo_id IS 'Our track_id, or the subhalo_id of external_subhaloes';
COMMENT ON COLUMN sizes.distance IS 'Distance D from its host''s central [comoving Mpc/h]';
COMMENT ON COLUMN sizes.m_enclosed IS 'All mass within D of the central, less the satellite''s own [Msun/h]';
COMMENT ON COLUMN sizes.mass_slope IS 'd ln m_enclosed / d ln D; NULL if too few particles lie near D';
COMMENT ON COLUMN sizes.r_tidal IS 'Tidal radius; NULL where the tide is not disruptive [comoving Mpc/h]';
COMMENT ON COLUMN sizes.r_eq IS 'Where its density falls to the background''s; NULL if never [comoving Mpc/h]';
COMMENT ON COLUMN sizes.r_eq_002 IS 'Where its density falls to 0.02 of the background''s [comoving Mpc/h]';
CREATE TABLE profiles (
    finder VARCHAR NOT NULL,
    snapshot INTEGER NOT NULL,
    subhalo_id BIGINT NOT NULL,
    bin INTEGER NOT NULL,
    r_inner REAL NOT NULL,
    r_outer REAL NOT NULL,
    n_bound BIGINT NOT NULL,
    n_background BIGINT NOT NULL,
    density_bound DOUBLE PRECISION NOT NULL,
    density_background DOUBLE PRECISION NOT NULL
);
COMMENT ON TABLE profiles IS 'One row per measured subhalo and spherical shell about its centre';
COMMENT ON COLUMN profiles.finder IS 'hbt-db for our subhaloes, else the label given at import';
COMMENT ON COLUMN profiles.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN profiles.subhalo_id IS 'Our track_id, or the subhalo_id of external_subhaloes';
COMMENT ON COLUMN profiles.bin IS 'Counts outwards from 0';
COMMENT ON COLUMN profiles.r_inner IS 'Inner radius of the shell; 0 for the first [comoving Mpc/h]';
COMMENT ON COLUMN profiles.r_outer IS 'Outer radius of the shell [comoving Mpc/h]';
COMMENT ON COLUMN profiles.n_bound IS 'The subhalo''s particles in the shell';
COMMENT ON COLUMN profiles.n_background IS 'All other particles in the shell';
COMMENT ON COLUMN profiles.density_bound IS 'Density of the former [Msun/h per comoving (Mpc/h)^3]';
COMMENT ON COLUMN profiles.density_background IS 'Density of the latter [Msun/h per comoving (Mpc/h)^3]';
INSERT INTO _hbt_db_format (version_num) VALUES ('1');
-- Running upgrade 1 -> 2
ALTER TABLE hosts ALTER COLUMN x TYPE DOUBLE PRECISION;
ALTER TABLE hosts ALTER COLUMN y TYPE DOUBLE PRECISION;
ALTER TABLE hosts ALTER COLUMN z TYPE DOUBLE PRECISION;
ALTER TABLE subhaloes ALTER COLUMN x TYPE DOUBLE PRECISION;
ALTER TABLE subhaloes ALTER COLUMN y TYPE DOUBLE PRECISION;
ALTER TABLE subhaloes ALTER COLUMN z TYPE DOUBLE PRECISION;
ALTER TABLE orphans ALTER COLUMN x TYPE DOUBLE PRECISION;
ALTER TABLE orphans ALTER COLUMN y TYPE DOUBLE PRECISION;
ALTER TABLE orphans ALTER COLUMN z TYPE DOUBLE PRECISION;
ALTER TABLE external_hosts ALTER COLUMN x TYPE DOUBLE PRECISION;
ALTER TABLE external_hosts ALTER COLUMN y TYPE DOUBLE PRECISION;
ALTER TABLE external_hosts ALTER COLUMN z TYPE DOUBLE PRECISION;
ALTER TABLE external_subhaloes ALTER COLUMN x TYPE DOUBLE PRECISION;
ALTER TABLE external_subhaloes ALTER COLUMN y TYPE DOUBLE PRECISION;
ALTER TABLE external_subhaloes ALTER COLUMN z TYPE DOUBLE PRECISION;
COMMENT ON COLUMN orphans.x IS 'Position of the particle, or NULL while it is missing, x component [comoving Mpc/h]';
COMMENT ON COLUMN orphans.y IS 'Position of the particle, or NULL while it is missing, y component [comoving Mpc/h]';
COMMENT ON COLUMN orphans.z IS 'Position of the particle, or NULL while it is missing, z component [comoving Mpc/h]';
ALTER TABLE subhaloes ADD COLUMN m_boundary DOUBLE PRECISION;
COMMENT ON COLUMN subhaloes.m_boundary IS 'Bound mass in a zoom''s low-resolution particles; NULL if format 1 left that open [Msun/h]';
ALTER TABLE subhaloes ADD COLUMN spin_is_limit BOOLEAN;
COMMENT ON COLUMN subhaloes.spin_is_limit IS 'Whether the total energy is not negative, so that spin is only a rough measure';
ALTER TABLE subhaloes ALTER m_boundary TYPE DOUBLE USING CASE WHEN m_bound_by_type[3] + m_bound_by_type[4] + m_bound_by_type[6] = 0 THEN 0 END;
ALTER TABLE subhaloes ALTER spin_is_limit TYPE BOOLEAN USING kinetic_energy + potential_energy >= 0;
CREATE TABLE measured (
    name VARCHAR NOT NULL,
    finder VARCHAR NOT NULL,
    snapshot INTEGER NOT NULL,
    command_id INTEGER NOT NULL
);
COMMENT ON TABLE measured IS 'One row per measurement that is done in a snapshot, which measure does not repeat';
COMMENT ON COLUMN measured.name IS 'The table that was filled, or properties.NAME for a user''s property';
COMMENT ON COLUMN measured.finder IS 'hbt-db for our subhaloes, else the label given at import';
COMMENT ON COLUMN measured.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN measured.command_id IS 'The command that did it';
CREATE TABLE halo_properties (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    concentration REAL,
    r_s REAL,
    m500c DOUBLE PRECISION,
    r500c REAL,
    m2500c DOUBLE PRECISION,
    r2500c REAL,
    spin_bullock REAL,
    major_axis_x REAL,
    major_axis_y REAL,
    major_axis_z REAL,
    minor_axis_x REAL,
    minor_axis_y REAL,
    minor_axis_z REAL,
    core_x DOUBLE PRECISION,
    core_y DOUBLE PRECISION,
    core_z DOUBLE PRECISION,
    core_vx REAL,
    core_vy REAL,
    core_vz REAL,
    centre_offset REAL,
    virial_ratio REAL
);
COMMENT ON TABLE halo_properties IS 'One row per measured subhalo; what needs its members is NULL where particle lists were not kept';
COMMENT ON COLUMN halo_properties.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN halo_properties.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN halo_properties.concentration IS 'r200c / r_s; NULL for a satellite, or where no NFW profile can be fitted';
COMMENT ON COLUMN halo_properties.r_s IS 'Scale radius of the NFW profile fitted to all mass inside r200c [comoving Mpc/h]';
COMMENT ON COLUMN halo_properties.m500c IS 'All mass inside r500c; NULL for a satellite or without such a sphere [Msun/h]';
COMMENT ON COLUMN halo_properties.r500c IS 'Radius about a central at 500 times the critical density [comoving Mpc/h]';
COMMENT ON COLUMN halo_properties.m2500c IS 'All mass inside r2500c [Msun/h]';
COMMENT ON COLUMN halo_properties.r2500c IS 'Radius about a central at 2500 times the critical density [comoving Mpc/h]';
COMMENT ON COLUMN halo_properties.spin_bullock IS 'Bullock''s spin of all matter inside r200c; without one, of the bound particles';
COMMENT ON COLUMN halo_properties.major_axis_x IS 'Unit vector along the bound particles'' major axis: x';
COMMENT ON COLUMN halo_properties.major_axis_y IS 'Unit vector along the bound particles'' major axis: y';
COMMENT ON COLUMN halo_properties.major_axis_z IS 'Unit vector along the bound particles'' major axis: z';
COMMENT ON COLUMN halo_properties.minor_axis_x IS 'Unit vector along the bound particles'' minor axis: x';
COMMENT ON COLUMN halo_properties.minor_axis_y IS 'Unit vector along the bound particles'' minor axis: y';
COMMENT ON COLUMN halo_properties.minor_axis_z IS 'Unit vector along the bound particles'' minor axis: z';
COMMENT ON COLUMN halo_properties.core_x IS 'Centre of mass of the most bound tenth of the particles, x component [comoving Mpc/h]';
COMMENT ON COLUMN halo_properties.core_y IS 'Centre of mass of the most bound tenth of the particles, y component [comoving Mpc/h]';
COMMENT ON COLUMN halo_properties.core_z IS 'Centre of mass of the most bound tenth of the particles, z component [comoving Mpc/h]';
COMMENT ON COLUMN halo_properties.core_vx IS 'Their mass-weighted mean peculiar velocity, x component [km/s]';
COMMENT ON COLUMN halo_properties.core_vy IS 'Their mass-weighted mean peculiar velocity, y component [km/s]';
COMMENT ON COLUMN halo_properties.core_vz IS 'Their mass-weighted mean peculiar velocity, z component [km/s]';
COMMENT ON COLUMN halo_properties.centre_offset IS 'From its centre to the bound particles'' centre of mass [comoving Mpc/h]';
COMMENT ON COLUMN halo_properties.virial_ratio IS '2 kinetic_energy / |potential_energy| of the bound particles';
CREATE TABLE galaxies (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    n_star BIGINT NOT NULL,
    n_gas BIGINT NOT NULL,
    m_star DOUBLE PRECISION NOT NULL,
    m_gas DOUBLE PRECISION NOT NULL,
    m_black_hole DOUBLE PRECISION NOT NULL,
    sfr DOUBLE PRECISION,
    r_half_star REAL,
    r_half_gas REAL,
    m_star_30kpc DOUBLE PRECISION,
    m_star_50kpc DOUBLE PRECISION,
    m_star_2r_half DOUBLE PRECISION,
    m_gas_30kpc DOUBLE PRECISION,
    m_gas_50kpc DOUBLE PRECISION,
    m_gas_2r_half DOUBLE PRECISION,
    metallicity_star REAL,
    metallicity_gas REAL,
    stellar_age REAL,
    m_star_in_situ DOUBLE PRECISION,
    m_star_ex_situ DOUBLE PRECISION
);
COMMENT ON TABLE galaxies IS 'One row per measured subhalo that binds gas, stars or black holes';
COMMENT ON COLUMN galaxies.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN galaxies.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN galaxies.n_star IS 'Bound star particles';
COMMENT ON COLUMN galaxies.n_gas IS 'Bound gas particles or cells';
COMMENT ON COLUMN galaxies.m_star IS 'Bound stellar mass [Msun/h]';
COMMENT ON COLUMN galaxies.m_gas IS 'Bound gas mass [Msun/h]';
COMMENT ON COLUMN galaxies.m_black_hole IS 'Mass of bound black holes: sub-grid, else dynamical [Msun/h]';
COMMENT ON COLUMN galaxies.sfr IS 'Star-formation rate of the bound gas; NULL if the run has none [Msun/yr]';
COMMENT ON COLUMN galaxies.r_half_star IS 'Radius about the centre holding half of m_star [comoving Mpc/h]';
COMMENT ON COLUMN galaxies.r_half_gas IS 'Radius about the centre holding half of m_gas [comoving Mpc/h]';
COMMENT ON COLUMN galaxies.m_star_30kpc IS 'Bound stellar mass within 30 physical kpc (no h) of the centre [Msun/h]';
COMMENT ON COLUMN galaxies.m_star_50kpc IS 'Bound stellar mass within 50 physical kpc (no h) of the centre [Msun/h]';
COMMENT ON COLUMN galaxies.m_star_2r_half IS 'Bound stellar mass within twice r_half_star of the centre [Msun/h]';
COMMENT ON COLUMN galaxies.m_gas_30kpc IS 'Bound gas mass within 30 physical kpc (no h) of the centre [Msun/h]';
COMMENT ON COLUMN galaxies.m_gas_50kpc IS 'Bound gas mass within 50 physical kpc (no h) of the centre [Msun/h]';
COMMENT ON COLUMN galaxies.m_gas_2r_half IS 'Bound gas mass within twice r_half_star of the centre [Msun/h]';
COMMENT ON COLUMN galaxies.metallicity_star IS 'Mass fraction of metals in the bound stars, not in solar units';
COMMENT ON COLUMN galaxies.metallicity_gas IS 'Mass fraction of metals in the bound gas, not in solar units';
COMMENT ON COLUMN galaxies.stellar_age IS 'Mass-weighted mean age of the bound stars [Gyr]';
COMMENT ON COLUMN galaxies.m_star_in_situ IS 'Part of m_star that formed in this track; NULL if unknown [Msun/h]';
COMMENT ON COLUMN galaxies.m_star_ex_situ IS 'Part of m_star that formed in other tracks; NULL if unknown [Msun/h]';
CREATE TABLE star_births (
    particle_id UBigInt NOT NULL,
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL
);
COMMENT ON TABLE star_births IS 'One row per star that a measured galaxy has bound';
COMMENT ON COLUMN star_births.particle_id IS 'The star''s ID';
COMMENT ON COLUMN star_births.snapshot IS 'The first traced snapshot in which it is a bound star';
COMMENT ON COLUMN star_births.track_id IS 'The track that binds it there, in which it counts as formed';
CREATE TABLE properties (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL
);
COMMENT ON TABLE properties IS 'One row per subhalo with a user''s property; add_property adds a column for each';
COMMENT ON COLUMN properties.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN properties.track_id IS 'The subhalo''s track, which it keeps for life';
CREATE TABLE property_definitions (
    name VARCHAR NOT NULL,
    unit VARCHAR,
    description VARCHAR,
    arguments VARCHAR NOT NULL,
    source VARCHAR,
    fingerprint VARCHAR NOT NULL,
    command_id INTEGER NOT NULL
);
COMMENT ON TABLE property_definitions IS 'One row per column that a user has added to properties';
COMMENT ON COLUMN property_definitions.name IS 'The column''s name';
COMMENT ON COLUMN property_definitions.unit IS 'Its unit, as the user wrote it';
COMMENT ON COLUMN property_definitions.description IS 'What it means';
COMMENT ON COLUMN property_definitions.arguments IS 'Its fields, radius and where, as JSON';
COMMENT ON COLUMN property_definitions.source IS 'The function''s source, which is never run; NULL if Python did not have it';
COMMENT ON COLUMN property_definitions.fingerprint IS 'A hash of the function and its arguments, by which a repeat is recognised';
COMMENT ON COLUMN property_definitions.command_id IS 'The command that added it';
CREATE TABLE infalls (
    track_id BIGINT NOT NULL,
    host_track_id BIGINT NOT NULL,
    time DOUBLE PRECISION NOT NULL,
    scale_factor DOUBLE PRECISION NOT NULL,
    snapshot INTEGER NOT NULL,
    m_bound DOUBLE PRECISION NOT NULL,
    v_max REAL NOT NULL,
    host_m200m DOUBLE PRECISION NOT NULL,
    mass_ratio DOUBLE PRECISION NOT NULL,
    physical_distance REAL NOT NULL,
    v_radial REAL NOT NULL,
    v_tangential REAL NOT NULL,
    energy REAL NOT NULL,
    circularity REAL,
    number INTEGER NOT NULL,
    is_first BOOLEAN NOT NULL,
    is_last_host BOOLEAN NOT NULL,
    end_time DOUBLE PRECISION
);
COMMENT ON TABLE infalls IS 'One row per inward crossing of a host''s R200m by a resolved track, between snapshots';
COMMENT ON COLUMN infalls.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN infalls.host_track_id IS 'The central of the host';
COMMENT ON COLUMN infalls.time IS 'When it happens, on the clock of snapshots.time [Gyr]';
COMMENT ON COLUMN infalls.scale_factor IS 'Scale factor then; 1 without expansion';
COMMENT ON COLUMN infalls.snapshot IS 'The first snapshot after it';
COMMENT ON COLUMN infalls.m_bound IS 'Bound mass of the track then [Msun/h]';
COMMENT ON COLUMN infalls.v_max IS 'Its peak circular velocity then [km/s]';
COMMENT ON COLUMN infalls.host_m200m IS 'M200m of the host then [Msun/h]';
COMMENT ON COLUMN infalls.mass_ratio IS 'm_bound / host_m200m';
COMMENT ON COLUMN infalls.physical_distance IS 'R200m of the host then [physical Mpc/h]';
COMMENT ON COLUMN infalls.v_radial IS 'Outward velocity about the central, Hubble flow included [km/s]';
COMMENT ON COLUMN infalls.v_tangential IS 'Speed across the radius [km/s]';
COMMENT ON COLUMN infalls.energy IS 'Orbital energy per unit mass, from the mass within 2 R200m [(km/s)^2]';
COMMENT ON COLUMN infalls.circularity IS 'Angular momentum over a circular orbit''s of that energy; NULL if unbound';
COMMENT ON COLUMN infalls.number IS 'Counts the track''s crossings into this host, from 1';
COMMENT ON COLUMN infalls.is_first IS 'Whether it is the track''s first infall into any host';
COMMENT ON COLUMN infalls.is_last_host IS 'Whether this is the last host it enters; if not, it is pre-processing';
COMMENT ON COLUMN infalls.end_time IS 'When it leaves, is lost, or the host joins another; NULL if never [Gyr]';
CREATE TABLE passages (
    track_id BIGINT NOT NULL,
    host_track_id BIGINT NOT NULL,
    kind VARCHAR NOT NULL,
    time DOUBLE PRECISION NOT NULL,
    scale_factor DOUBLE PRECISION NOT NULL,
    snapshot INTEGER NOT NULL,
    physical_distance REAL NOT NULL,
    r_over_r200m REAL,
    speed REAL NOT NULL,
    m_bound DOUBLE PRECISION NOT NULL,
    number INTEGER NOT NULL,
    is_well_sampled BOOLEAN NOT NULL
);
COMMENT ON TABLE passages IS 'One row per turning point of a resolved track''s orbit about a host, between snapshots';
COMMENT ON COLUMN passages.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN passages.host_track_id IS 'The central of the host';
COMMENT ON COLUMN passages.kind IS 'pericentre or apocentre';
COMMENT ON COLUMN passages.time IS 'When it happens, on the clock of snapshots.time [Gyr]';
COMMENT ON COLUMN passages.scale_factor IS 'Scale factor then; 1 without expansion';
COMMENT ON COLUMN passages.snapshot IS 'The first snapshot after it';
COMMENT ON COLUMN passages.physical_distance IS 'Distance from the central [physical Mpc/h]';
COMMENT ON COLUMN passages.r_over_r200m IS 'That distance over the R200m of the host then';
COMMENT ON COLUMN passages.speed IS 'Speed about the central, Hubble flow included [km/s]';
COMMENT ON COLUMN passages.m_bound IS 'Bound mass of the track then [Msun/h]';
COMMENT ON COLUMN passages.number IS 'Counts those of its kind since first infall into this host; 0 before it';
COMMENT ON COLUMN passages.is_well_sampled IS 'False if the snapshots are too far apart for one orbit to join them';
CREATE TABLE orphan_cores (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    n_core INTEGER NOT NULL,
    r_core REAL NOT NULL,
    v_core REAL NOT NULL,
    is_intact BOOLEAN NOT NULL,
    x DOUBLE PRECISION NOT NULL,
    y DOUBLE PRECISION NOT NULL,
    z DOUBLE PRECISION NOT NULL,
    vx REAL NOT NULL,
    vy REAL NOT NULL,
    vz REAL NOT NULL
);
COMMENT ON TABLE orphan_cores IS 'One row per measured orphan whose last particle list was kept: where its most bound particles are';
COMMENT ON COLUMN orphan_cores.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN orphan_cores.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN orphan_cores.n_core IS 'Particles of the core that the snapshot has, at most 32';
COMMENT ON COLUMN orphan_cores.r_core IS 'Their median distance from their centre [comoving Mpc/h]';
COMMENT ON COLUMN orphan_cores.v_core IS 'Their median speed about it [km/s]';
COMMENT ON COLUMN orphan_cores.is_intact IS 'Whether r_core is under twice the last r_half, in physical units';
COMMENT ON COLUMN orphan_cores.x IS 'Centre of an intact core, else the position of its most bound particle, x component [comoving Mpc/h]';
COMMENT ON COLUMN orphan_cores.y IS 'Centre of an intact core, else the position of its most bound particle, y component [comoving Mpc/h]';
COMMENT ON COLUMN orphan_cores.z IS 'Centre of an intact core, else the position of its most bound particle, z component [comoving Mpc/h]';
COMMENT ON COLUMN orphan_cores.vx IS 'Peculiar velocity of the same, x component [km/s]';
COMMENT ON COLUMN orphan_cores.vy IS 'Peculiar velocity of the same, y component [km/s]';
COMMENT ON COLUMN orphan_cores.vz IS 'Peculiar velocity of the same, z component [km/s]';
CREATE TABLE _orbit_anchors (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    dx REAL NOT NULL,
    dy REAL NOT NULL,
    dz REAL NOT NULL,
    dvx REAL NOT NULL,
    dvy REAL NOT NULL,
    dvz REAL NOT NULL,
    circular_speeds REAL[]
);
COMMENT ON TABLE _orbit_anchors IS 'Private: what orbits are integrated from, for each measured subhalo';
COMMENT ON COLUMN _orbit_anchors.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN _orbit_anchors.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN _orbit_anchors.dx IS 'From the subhalo''s position to its core''s, x component [comoving Mpc/h]';
COMMENT ON COLUMN _orbit_anchors.dy IS 'From the subhalo''s position to its core''s, y component [comoving Mpc/h]';
COMMENT ON COLUMN _orbit_anchors.dz IS 'From the subhalo''s position to its core''s, z component [comoving Mpc/h]';
COMMENT ON COLUMN _orbit_anchors.dvx IS 'From the subhalo''s velocity to its core''s, x component [km/s]';
COMMENT ON COLUMN _orbit_anchors.dvy IS 'From the subhalo''s velocity to its core''s, y component [km/s]';
COMMENT ON COLUMN _orbit_anchors.dvz IS 'From the subhalo''s velocity to its core''s, z component [km/s]';
COMMENT ON COLUMN _orbit_anchors.circular_speeds IS 'Of all mass about a large central, at set radii [km/s]';
CREATE MACRO orphan_survives(orphan) AS NOT orphan.has_merged AND orphan.central_track_id IS NOT NULL;
CREATE TABLE _particle_folder (
    name VARCHAR NOT NULL,
    prefix VARCHAR NOT NULL
);
COMMENT ON TABLE _particle_folder IS 'Private: one row if the catalogue has a folder of particle lists';
COMMENT ON COLUMN _particle_folder.name IS 'The folder''s name when it was last written to';
COMMENT ON COLUMN _particle_folder.prefix IS 'Begins the name of each file of this catalogue, and of no other';
CREATE TABLE _particle_files (
    snapshot INTEGER NOT NULL,
    kind VARCHAR NOT NULL,
    first_track BIGINT NOT NULL,
    name VARCHAR NOT NULL
);
COMMENT ON TABLE _particle_files IS 'Private: one row per committed file in that folder';
COMMENT ON COLUMN _particle_files.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN _particle_files.kind IS 'lists, centrals or state';
COMMENT ON COLUMN _particle_files.first_track IS 'Place of its first subhalo among those of the snapshot';
COMMENT ON COLUMN _particle_files.name IS 'The file''s name';
COMMENT ON COLUMN tracks.origin IS 'halo (a new FoF group), splinter (split from another track) or phase_space (a first satellite)';
ALTER TABLE simulation ADD COLUMN boundary_types INTEGER[];
COMMENT ON COLUMN simulation.boundary_types IS 'The types that are a zoom''s low-resolution particles; NULL if not recorded';
ALTER TABLE simulation ADD COLUMN w0 DOUBLE PRECISION;
COMMENT ON COLUMN simulation.w0 IS 'Dark energy has w(a) = w0 + wa (1 - a); -1 for a constant, NULL if not recorded';
ALTER TABLE simulation ADD COLUMN wa DOUBLE PRECISION;
COMMENT ON COLUMN simulation.wa IS 'See w0; 0 for a constant, NULL if not recorded';
ALTER TABLE sizes ADD COLUMN r_tidal_is_limit BOOLEAN;
COMMENT ON COLUMN sizes.r_tidal_is_limit IS 'Whether r_tidal exceeds 0.3 D, beyond the range of its formula; NULL without r_tidal';
ALTER TABLE sizes ADD COLUMN r_eq_is_limit BOOLEAN;
COMMENT ON COLUMN sizes.r_eq_is_limit IS 'Whether r_eq is only a lower limit, the radius of the last member';
ALTER TABLE sizes ADD COLUMN r_eq_002_is_limit BOOLEAN;
COMMENT ON COLUMN sizes.r_eq_002_is_limit IS 'Whether r_eq_002 is only a lower limit, likewise';
ALTER TABLE external_subhaloes ADD COLUMN n_bound_by_type BIGINT[];
COMMENT ON COLUMN external_subhaloes.n_bound_by_type IS 'Element t + 1 counts the bound particles of type t';
ALTER TABLE external_subhaloes ADD COLUMN m_bound_by_type DOUBLE PRECISION[];
COMMENT ON COLUMN external_subhaloes.m_bound_by_type IS 'Element t + 1 is the bound mass of type t [Msun/h]';
ALTER TABLE external_subhaloes ADD COLUMN r_half_by_type REAL[];
COMMENT ON COLUMN external_subhaloes.r_half_by_type IS 'Element t + 1 is the half-mass radius of type t; NULL if it has none [comoving Mpc/h]';
ALTER TABLE external_subhaloes ADD COLUMN m_gas DOUBLE PRECISION;
COMMENT ON COLUMN external_subhaloes.m_gas IS 'Bound mass in gas, which is type 0 [Msun/h]';
ALTER TABLE external_subhaloes ADD COLUMN m_star DOUBLE PRECISION;
COMMENT ON COLUMN external_subhaloes.m_star IS 'Bound mass in stars, which are type 4 [Msun/h]';
ALTER TABLE external_subhaloes ADD COLUMN r_half_star REAL;
COMMENT ON COLUMN external_subhaloes.r_half_star IS 'Radius holding half of m_star [comoving Mpc/h]';
ALTER TABLE external_subhaloes ADD COLUMN sfr DOUBLE PRECISION;
COMMENT ON COLUMN external_subhaloes.sfr IS 'Star formation rate of the bound gas [Msun/yr]';
UPDATE external_subhaloes AS e SET r_max = r_max / scale_factor, r_half = r_half / scale_factor
FROM (
-- The imports whose r_max and r_half format 1 stored as physical lengths, which are GADGET-4's.
-- The code is on record if the import came from the traced run's own folder. Otherwise the values tell.
-- No circular speed exceeds v_max, so G m / (2 r_half v_max^2) is just below 1 for a physical r_half,
-- and just below the scale factor for a comoving one. The two cases part at its square root.
WITH imports AS (
    SELECT json_extract_string(inputs, '$.label') AS label,
           arg_max(json_extract_string(inputs, '$.path'), command_id) AS folder
    FROM commands WHERE command = 'import' GROUP BY label
), runs AS (
    SELECT json_extract_string(inputs, '$.run') AS folder,
           arg_max(json_extract_string(inputs, '$.format'), command_id) AS code
    FROM commands WHERE command = 'trace' GROUP BY folder
), evidence AS (
    SELECT e.finder,
           quantile_cont(4.3009e-9 * m_bound / (2 * r_half * v_max * v_max) / sqrt(scale_factor), 0.75) AS ratio
    FROM external_subhaloes AS e JOIN snapshots AS s ON s.snapshot = e.snapshot GROUP BY e.finder
)
SELECT e.finder, e.snapshot, s.scale_factor
FROM external_snapshots AS e
JOIN snapshots AS s ON s.snapshot = e.snapshot
JOIN evidence ON evidence.finder = e.finder
LEFT JOIN imports ON imports.label = e.finder
LEFT JOIN runs ON runs.folder = imports.folder
WHERE e.format = 'subfind'
  AND CASE code WHEN 'GADGET-4 HDF5' THEN true WHEN 'AREPO' THEN false ELSE ratio > 0.94 END
) AS p WHERE p.finder = e.finder AND p.snapshot = e.snapshot;
UPDATE _hbt_db_format SET version_num='2' WHERE _hbt_db_format.version_num = '1';
-- Running upgrade 2 -> 3
ALTER TABLE simulation ALTER COLUMN hubble_param DROP NOT NULL;
ALTER TABLE snapshots ALTER COLUMN time DROP NOT NULL;
ALTER TABLE snapshots ALTER COLUMN softening DROP NOT NULL;
ALTER TABLE snapshots ALTER COLUMN n_particles DROP NOT NULL;
ALTER TABLE snapshots ALTER COLUMN n_missing DROP NOT NULL;
ALTER TABLE snapshots ALTER COLUMN n_missing_cores DROP NOT NULL;
ALTER TABLE hosts ALTER COLUMN n_particles DROP NOT NULL;
ALTER TABLE hosts ALTER COLUMN m_fof DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN n_bound DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN v_max DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN r_max DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN r_half DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN most_bound_id DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN v_peak DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN jx DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN jy DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN jz DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN spin DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN sigma_v DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN kinetic_energy DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN potential_energy DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN n_bound_by_type DROP NOT NULL;
ALTER TABLE subhaloes ALTER COLUMN m_bound_by_type DROP NOT NULL;
ALTER TABLE links ALTER COLUMN n_shared DROP NOT NULL;
ALTER TABLE orphans ALTER COLUMN most_bound_id DROP NOT NULL;
ALTER TABLE tracks ALTER COLUMN v_peak DROP NOT NULL;
ALTER TABLE tracks ALTER COLUMN v_peak_snapshot DROP NOT NULL;
ALTER TABLE _branches ALTER COLUMN n_bound DROP NOT NULL;
ALTER TABLE _branches ALTER COLUMN v_max DROP NOT NULL;
ALTER TABLE _branches ALTER COLUMN r_half DROP NOT NULL;
ALTER TABLE external_subhaloes ALTER COLUMN n_bound DROP NOT NULL;
ALTER TABLE matches ALTER COLUMN n_shared DROP NOT NULL;
ALTER TABLE matches ALTER COLUMN weight_fraction DROP NOT NULL;
COMMENT ON COLUMN commands.command IS 'The command''s name, such as trace, convert, import or measure';
COMMENT ON COLUMN external_snapshots.format IS 'The finder that wrote it, such as subfind or consistent-trees';
COMMENT ON COLUMN external_subhaloes.subhalo_id IS 'The finder''s own ID for it, else its row in the finder''s catalogue';
COMMENT ON COLUMN external_particles.subhalo_id IS 'The finder''s own ID for it, else its row in the finder''s catalogue';
COMMENT ON COLUMN external_links.subhalo_id IS 'The finder''s own ID for it, else its row in the finder''s catalogue';
COMMENT ON COLUMN matches.n_shared IS 'Particles bound to both; 0 if unmatched, NULL if matched by position';
ALTER TABLE simulation ADD COLUMN converted_from VARCHAR;
COMMENT ON COLUMN simulation.converted_from IS 'The finder whose trees were converted; NULL if hbt-db traced the run';
ALTER TABLE simulation ADD COLUMN selection VARCHAR;
COMMENT ON COLUMN simulation.selection IS 'For a subset, its parent and what was selected, as JSON; else NULL';
CREATE TABLE finder_columns (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    source_id BIGINT NOT NULL
);
COMMENT ON TABLE finder_columns IS 'One row per subhalo of a converted catalogue, with the finder''s other columns as it wrote them';
COMMENT ON COLUMN finder_columns.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN finder_columns.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN finder_columns.source_id IS 'The finder''s own ID for the subhalo';
ALTER TABLE hosts ADD COLUMN contamination REAL;
COMMENT ON COLUMN hosts.contamination IS 'A zoom''s largest coarse share of m200c, m200m and m_vir; NULL without those, or from an older release';
CREATE TABLE labels (
    label VARCHAR NOT NULL,
    number DOUBLE PRECISION,
    text VARCHAR
);
COMMENT ON TABLE labels IS 'The run''s name and the user''s own parameters, by which a suite''s rows can be grouped';
COMMENT ON COLUMN labels.label IS 'name, or a parameter such as sigma8';
COMMENT ON COLUMN labels.number IS 'Its value, if that is a number';
COMMENT ON COLUMN labels.text IS 'Its value otherwise';
ALTER TABLE halo_properties ADD COLUMN offset_200c REAL;
COMMENT ON COLUMN halo_properties.offset_200c IS 'From a central to the centre of mass of all inside r200c, over r200c';
ALTER TABLE halo_properties ADD COLUMN substructure_fraction REAL;
COMMENT ON COLUMN halo_properties.substructure_fraction IS 'Bound mass of the satellites centred inside r200c, over m200c';
ALTER TABLE halo_properties ADD COLUMN contamination REAL;
COMMENT ON COLUMN halo_properties.contamination IS 'A zoom''s coarse share of all mass inside r200c; without one, of m_bound';
ALTER TABLE halo_properties ADD COLUMN contamination_200m REAL;
COMMENT ON COLUMN halo_properties.contamination_200m IS 'A zoom''s coarse share of all mass inside r200m';
ALTER TABLE halo_properties ADD COLUMN m_retained DOUBLE PRECISION;
COMMENT ON COLUMN halo_properties.m_retained IS 'Mass that it binds now, or both one snapshot earlier and later [Msun/h]';
ALTER TABLE sizes ADD COLUMN contamination REAL;
COMMENT ON COLUMN sizes.contamination IS 'A zoom''s coarse share of all mass within 1.2 D of the central';
ALTER TABLE galaxies ADD COLUMN m_star_untraced DOUBLE PRECISION;
COMMENT ON COLUMN galaxies.m_star_untraced IS 'Part of m_star older than the trace, and first seen in this track [Msun/h]';
COMMENT ON COLUMN property_definitions.fingerprint IS 'A hash of the file that defines the function';
CREATE TABLE environments (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    host_id BIGINT NOT NULL,
    overdensity_1mpc REAL,
    overdensity_2mpc REAL,
    overdensity_4mpc REAL,
    contamination REAL,
    distance_to_heavier REAL,
    heavier_track_id BIGINT
);
COMMENT ON TABLE environments IS 'One row per measured host that has a central';
COMMENT ON COLUMN environments.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN environments.track_id IS 'Its central, about which all is measured';
COMMENT ON COLUMN environments.host_id IS 'The host';
COMMENT ON COLUMN environments.overdensity_1mpc IS 'Density within 1 comoving Mpc/h over the cosmic mean, less 1';
COMMENT ON COLUMN environments.overdensity_2mpc IS 'Density within 2 comoving Mpc/h over the cosmic mean, less 1';
COMMENT ON COLUMN environments.overdensity_4mpc IS 'Density within 4 comoving Mpc/h over the cosmic mean, less 1';
COMMENT ON COLUMN environments.contamination IS 'A zoom''s coarse share of all mass in the widest of those spheres';
COMMENT ON COLUMN environments.distance_to_heavier IS 'To the nearest host of greater m_fof, if any [comoving Mpc/h]';
COMMENT ON COLUMN environments.heavier_track_id IS 'The central of that host';
CREATE TABLE _last_cores (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    physical_r_half DOUBLE PRECISION NOT NULL,
    particle_ids UBigInt[]
);
COMMENT ON TABLE _last_cores IS 'Private: the particles by which measure follows each orphan';
COMMENT ON COLUMN _last_cores.snapshot IS 'The first in which the track is an orphan';
COMMENT ON COLUMN _last_cores.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN _last_cores.physical_r_half IS 'Its r_half in the snapshot before [physical Mpc/h]';
COMMENT ON COLUMN _last_cores.particle_ids IS 'Its most bound ones then; NULL if they were not kept';
UPDATE galaxies SET m_star_in_situ = NULL, m_star_ex_situ = NULL
FROM (SELECT track_id, count(*) AS n FROM star_births
      WHERE snapshot = (SELECT min(snapshot) FROM snapshots) GROUP BY track_id) AS untraced
WHERE galaxies.track_id = untraced.track_id AND untraced.n > 0.05 * galaxies.n_star AND galaxies.n_star > 0;
ALTER TABLE snapshots ADD COLUMN comoving_distance DOUBLE PRECISION;
COMMENT ON COLUMN snapshots.comoving_distance IS 'From z = 0; NULL without expansion, and until the trace ends [comoving Mpc/h]';
ALTER TABLE passages ADD COLUMN distance_error REAL;
COMMENT ON COLUMN passages.distance_error IS 'One standard deviation of physical_distance [physical Mpc/h]';
COMMENT ON COLUMN passages.is_well_sampled IS 'Whether the distance is beyond the softening, and its error under 0.4 of it';
COMMENT ON COLUMN infalls.is_last_host IS 'Whether this is the host it is inside last; if not, it is pre-processing';
CREATE TABLE _orbit_events (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    host_track_id BIGINT NOT NULL,
    kind VARCHAR NOT NULL,
    time DOUBLE PRECISION NOT NULL,
    scale_factor DOUBLE PRECISION,
    m_bound DOUBLE PRECISION,
    host_m200m DOUBLE PRECISION,
    physical_distance REAL,
    v_max REAL,
    v_radial REAL,
    v_tangential REAL,
    energy REAL,
    circularity REAL,
    r_over_r200m REAL,
    speed REAL,
    distance_error REAL,
    is_well_sampled BOOLEAN,
    noise REAL
);
COMMENT ON TABLE _orbit_events IS 'Private: all that was found along orbits, from which infalls and passages are chosen and numbered';
COMMENT ON COLUMN _orbit_events.snapshot IS 'The later snapshot of the step in which it was found';
COMMENT ON COLUMN _orbit_events.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN _orbit_events.host_track_id IS 'As in infalls';
COMMENT ON COLUMN _orbit_events.kind IS 'start, start_inside or stop of following; entry or exit; pericentre or apocentre';
COMMENT ON COLUMN _orbit_events.time IS 'As in infalls [Gyr]';
COMMENT ON COLUMN _orbit_events.scale_factor IS 'As in infalls';
COMMENT ON COLUMN _orbit_events.m_bound IS 'As in infalls';
COMMENT ON COLUMN _orbit_events.host_m200m IS 'As in infalls';
COMMENT ON COLUMN _orbit_events.physical_distance IS 'As in infalls';
COMMENT ON COLUMN _orbit_events.v_max IS 'As in infalls';
COMMENT ON COLUMN _orbit_events.v_radial IS 'As in infalls';
COMMENT ON COLUMN _orbit_events.v_tangential IS 'As in infalls';
COMMENT ON COLUMN _orbit_events.energy IS 'As in infalls';
COMMENT ON COLUMN _orbit_events.circularity IS 'As in infalls';
COMMENT ON COLUMN _orbit_events.r_over_r200m IS 'As in passages';
COMMENT ON COLUMN _orbit_events.speed IS 'As in passages';
COMMENT ON COLUMN _orbit_events.distance_error IS 'As in passages';
COMMENT ON COLUMN _orbit_events.is_well_sampled IS 'As in passages';
COMMENT ON COLUMN _orbit_events.noise IS 'The smallest swing that makes it a true turning point [physical Mpc/h]';
CREATE TABLE _site_histories (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    v_at_m_peak REAL,
    m_infall DOUBLE PRECISION,
    v_infall REAL,
    infall_time DOUBLE PRECISION
);
COMMENT ON TABLE _site_histories IS 'Private: the past of each subhalo that is a satellite, or under its peak mass';
COMMENT ON COLUMN _site_histories.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN _site_histories.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN _site_histories.v_at_m_peak IS 'As in mock_haloes';
COMMENT ON COLUMN _site_histories.m_infall IS 'As in mock_haloes';
COMMENT ON COLUMN _site_histories.v_infall IS 'As in mock_haloes';
COMMENT ON COLUMN _site_histories.infall_time IS 'As in mock_haloes';
CREATE TABLE _orphan_origins (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    last_snapshot INTEGER NOT NULL,
    has_sunk BOOLEAN NOT NULL,
    n_bound BIGINT,
    m_bound DOUBLE PRECISION,
    m_boundary DOUBLE PRECISION,
    m_peak DOUBLE PRECISION,
    v_peak REAL,
    v_at_m_peak REAL,
    m_infall DOUBLE PRECISION,
    v_infall REAL,
    infall_time DOUBLE PRECISION
);
COMMENT ON TABLE _orphan_origins IS 'Private: each ending of a track, with what it was when last resolved';
COMMENT ON COLUMN _orphan_origins.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN _orphan_origins.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN _orphan_origins.last_snapshot IS 'As in endings';
COMMENT ON COLUMN _orphan_origins.has_sunk IS 'If not, it was disrupted';
COMMENT ON COLUMN _orphan_origins.n_bound IS 'As in subhaloes';
COMMENT ON COLUMN _orphan_origins.m_bound IS 'As in subhaloes';
COMMENT ON COLUMN _orphan_origins.m_boundary IS 'As in subhaloes';
COMMENT ON COLUMN _orphan_origins.m_peak IS 'As in subhaloes';
COMMENT ON COLUMN _orphan_origins.v_peak IS 'As in subhaloes';
COMMENT ON COLUMN _orphan_origins.v_at_m_peak IS 'As in mock_haloes';
COMMENT ON COLUMN _orphan_origins.m_infall IS 'As in mock_haloes';
COMMENT ON COLUMN _orphan_origins.v_infall IS 'As in mock_haloes';
COMMENT ON COLUMN _orphan_origins.infall_time IS 'As in mock_haloes';
CREATE TABLE _orphan_decays (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    previous_snapshot INTEGER NOT NULL,
    last_snapshot INTEGER NOT NULL,
    central_track_id BIGINT,
    carrier_distance REAL,
    carrier_speed REAL,
    circular_radius REAL,
    millionths BIGINT NOT NULL
);
COMMENT ON TABLE _orphan_decays IS 'Private: how far dynamical friction has brought each orphan';
COMMENT ON COLUMN _orphan_decays.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN _orphan_decays.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN _orphan_decays.previous_snapshot IS 'The traced snapshot before this';
COMMENT ON COLUMN _orphan_decays.last_snapshot IS 'As in orphan_states';
COMMENT ON COLUMN _orphan_decays.central_track_id IS 'As in orphan_states';
COMMENT ON COLUMN _orphan_decays.carrier_distance IS 'As in orphan_states';
COMMENT ON COLUMN _orphan_decays.carrier_speed IS 'As in orphan_states';
COMMENT ON COLUMN _orphan_decays.circular_radius IS 'Of the circular orbit with its energy [physical Mpc/h]';
COMMENT ON COLUMN _orphan_decays.millionths IS 'Of orbit_decay; whole numbers add up alike in any order';
CREATE OR REPLACE MACRO orphan_survives(orphan) AS NOT orphan.has_merged;
COMMENT ON TABLE orphans IS 'One row per ended track and snapshot, until it revives; a sunk one has one row, and a halo that faded in the field has them for a dynamical time';
COMMENT ON COLUMN orphans.most_bound_id IS 'The particle: the most bound when last resolved, but no black hole; the next if that vanishes';
UPDATE commands SET settings = json_merge_patch(settings, json_object(
            'frame', if((settings ->> 'frame') = 'core' AND (settings ->> 'frame_search') = 'true',
                        'gradual', settings ->> 'frame'),
            'frame_search', NULL,
            'central_choice', replace(settings ->> 'central_choice', 'at_rest', 'heaviest_progenitor')
        )) WHERE json_exists(settings, 'frame_search');
ALTER TABLE measured ADD COLUMN definition INTEGER DEFAULT '1';
COMMENT ON COLUMN measured.definition IS 'Version of the table''s definition; measure repeats what an older one gave';
INSERT INTO measured (name, finder, snapshot, command_id, definition)
SELECT DISTINCT 'sizes', finder, snapshot, (SELECT max(command_id) FROM commands WHERE command = 'measure'), 0
FROM sizes ANTI JOIN (FROM measured WHERE name = 'sizes') USING (finder, snapshot);
INSERT INTO measured (name, finder, snapshot, command_id, definition)
SELECT DISTINCT 'profiles', finder, snapshot, (SELECT max(command_id) FROM commands WHERE command = 'measure'), 0
FROM profiles ANTI JOIN (FROM measured WHERE name = 'profiles') USING (finder, snapshot);
INSERT INTO measured (name, finder, snapshot, command_id, definition)
WITH made AS (
    SELECT max(command_id) AS command_id FROM commands
    WHERE command = 'measure' AND finished IS NOT NULL AND json_contains(inputs -> 'only', '"infalls"')
), traced AS (
    -- An interrupted trace lists snapshots that a later one did.
    SELECT snapshot, max(command_id) AS traced_by
    FROM (SELECT unnest((inputs -> 'snapshots')::INTEGER[]) AS snapshot, command_id FROM commands
          WHERE command = 'trace')
    GROUP BY snapshot
)
SELECT unnest(['infalls', 'passages']), 'hbt-db', snapshot, made.command_id, 1
FROM snapshots LEFT JOIN traced USING (snapshot) JOIN made ON coalesce(traced_by, 0) < made.command_id;
CREATE TABLE _undone_links (
    snapshot INTEGER NOT NULL,
    track_id BIGINT NOT NULL,
    descendant_snapshot INTEGER NOT NULL,
    descendant_track_id BIGINT NOT NULL,
    n_shared BIGINT NOT NULL,
    revival_snapshot INTEGER NOT NULL
);
COMMENT ON TABLE _undone_links IS 'Private: one row per merger link that a revival removed, and that rewind may put back';
COMMENT ON COLUMN _undone_links.snapshot IS 'As in links';
COMMENT ON COLUMN _undone_links.track_id IS 'As in links';
COMMENT ON COLUMN _undone_links.descendant_snapshot IS 'As in links';
COMMENT ON COLUMN _undone_links.descendant_track_id IS 'As in links';
COMMENT ON COLUMN _undone_links.n_shared IS 'As in links';
COMMENT ON COLUMN _undone_links.revival_snapshot IS 'When the track revived';
COMMENT ON TABLE _resume_state IS 'Private: what the trace needs to go on from a snapshot';
DROP TABLE tree_nodes;
DROP TABLE _branches;
DROP TABLE _branch_ends;
CREATE TABLE _stretches (
    track_id BIGINT NOT NULL,
    last_snapshot INTEGER NOT NULL,
    last_step INTEGER NOT NULL,
    n_nodes INTEGER NOT NULL,
    latest_id BIGINT NOT NULL,
    descendant_id BIGINT,
    next_progenitor_id BIGINT,
    last_progenitor_id BIGINT NOT NULL,
    main_leaf_id BIGINT NOT NULL,
    root_id BIGINT NOT NULL,
    forest_id BIGINT NOT NULL,
    last_mass DOUBLE PRECISION NOT NULL,
    neighbour_track_id BIGINT NOT NULL
);
COMMENT ON TABLE _stretches IS 'Private: one row per part of a track without a gap or a merger; tree_nodes expands them';
COMMENT ON COLUMN _stretches.track_id IS 'The subhalo''s track, which it keeps for life';
COMMENT ON COLUMN _stretches.last_snapshot IS 'Snapshot of its latest node';
COMMENT ON COLUMN _stretches.last_step IS 'Place of that among the traced snapshots, from 1';
COMMENT ON COLUMN _stretches.n_nodes IS 'Its nodes, which are numbered back in time';
COMMENT ON COLUMN _stretches.latest_id IS 'The node_id of its latest node';
COMMENT ON COLUMN _stretches.descendant_id IS 'Of that node, as in tree_nodes';
COMMENT ON COLUMN _stretches.next_progenitor_id IS 'Of that node, as in tree_nodes';
COMMENT ON COLUMN _stretches.last_progenitor_id IS 'As in tree_nodes';
COMMENT ON COLUMN _stretches.main_leaf_id IS 'As in tree_nodes';
COMMENT ON COLUMN _stretches.root_id IS 'As in tree_nodes';
COMMENT ON COLUMN _stretches.forest_id IS 'As in tree_nodes';
COMMENT ON COLUMN _stretches.last_mass IS 'The last m_bound of the track, which orders progenitors [Msun/h]';
COMMENT ON COLUMN _stretches.neighbour_track_id IS 'The lowest track that shared hosts connect with the track';
CREATE TABLE _indexed (
    snapshot INTEGER NOT NULL
);
COMMENT ON TABLE _indexed IS 'Private: one row, the last snapshot that tracks and tree_nodes include';
COMMENT ON COLUMN _indexed.snapshot IS 'The simulation''s own snapshot number';
COMMENT ON COLUMN tracks.origin IS 'halo (a new FoF group), splinter (split from another track) or phase_space (found as a satellite)';
ALTER TABLE tracks ADD COLUMN peak_is_limit BOOLEAN;
COMMENT ON COLUMN tracks.peak_is_limit IS 'Whether it was first found as a satellite, perhaps stripped already, so that its peaks are lower limits';
ALTER TABLE simulation ADD COLUMN gas_is_mesh BOOLEAN;
COMMENT ON COLUMN simulation.gas_is_mesh IS 'Whether gas is the cells of a fixed mesh, as in RAMSES; NULL if not recorded';
ALTER TABLE simulation ADD COLUMN mean_separation DOUBLE PRECISION;
COMMENT ON COLUMN simulation.mean_separation IS 'Mean spacing of the fine dark matter; NULL if unknown [comoving Mpc/h]';
ALTER TABLE simulation ADD COLUMN resolved_volume DOUBLE PRECISION;
COMMENT ON COLUMN simulation.resolved_volume IS 'What densities refer to: the box, or the volume that the fine particles of a zoom come from; NULL if unknown [(comoving Mpc/h)^3]';
UPDATE simulation SET resolved_volume = box_size ** 3
WHERE NOT expanding OR (coalesce(len(boundary_types), 0) = 0 AND coalesce(
    (SELECT min(m_bound_by_type[2] / nullif(n_bound_by_type[2], 0)) FROM subhaloes)
    * (SELECT max(n_particles) FROM snapshots) > 0.5 * omega_m * 2.775e11 * box_size ** 3, true));
CREATE TABLE warnings (
    snapshot INTEGER NOT NULL,
    message VARCHAR NOT NULL
);
COMMENT ON TABLE warnings IS 'One row per warning that a trace gave about its input';
COMMENT ON COLUMN warnings.snapshot IS 'The snapshot with which it was stored';
COMMENT ON COLUMN warnings.message IS 'The warning, as it was shown';
UPDATE _hbt_db_format SET version_num='3' WHERE _hbt_db_format.version_num = '2';
COMMIT;
