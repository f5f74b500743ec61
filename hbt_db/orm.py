"""A catalogue's rows as SQLAlchemy objects. `Catalogue.subhalo` and `Catalogue.session` lead to them.

For example::

    from sqlalchemy import select
    from hbt_db.orm import Host

    with catalogue.session() as session:
        heaviest = session.scalar(select(Host).order_by(Host.m_fof.desc()).limit(1))
        masses = [subhalo.m_bound for subhalo in heaviest.central.main_branch]
"""

from hbt_db.query.objects.classes import Event, Galaxy, HaloProperties, Host, Snapshot, Subhalo, Track

__all__ = ["Event", "Galaxy", "HaloProperties", "Host", "Snapshot", "Subhalo", "Track"]
