"""One subhalo by its track, or a message that says which ones there are."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import joinedload

from hbt_db.errors import HbtError
from hbt_db.query.objects.classes import Subhalo, subhaloes
from hbt_db.query.objects.owner import Owner
from hbt_db.query.objects.sessions import ReadOnlySession
from hbt_db.settings.ranges import describe_numbers
from hbt_db.settings.values import parse_value


def find_subhalo(catalogue: Owner, track_id: int, snapshot: int | None) -> Subhalo:
    session = ReadOnlySession(catalogue)
    track_id = _whole_number("track_id", track_id)
    on_track = subhaloes.track_id == track_id
    if snapshot is None:
        when = sa.select(sa.func.max(subhaloes.snapshot)).where(on_track).correlate(None).scalar_subquery()
    else:
        when = sa.literal(_whole_number("snapshot", snapshot))  # type: ignore[assignment]
    wanted = sa.select(Subhalo).where(on_track, subhaloes.snapshot == when)
    if subhalo := session.scalar(wanted.options(joinedload(Subhalo.epoch))):
        return subhalo

    if life := session.scalars(sa.select(subhaloes.snapshot).where(on_track)).all():
        raise HbtError(
            f"{catalogue.path}: track {track_id} is not resolved in snapshot {snapshot}.\n"
            f"Choose from: {describe_numbers(life)}."
        )
    low, high = catalogue.sql("SELECT min(track_id), max(track_id) FROM subhaloes").fetchall()[0]
    known = [] if low is None else [range(low, high + 1)]
    raise HbtError(f"{catalogue.path}: it has no track {track_id}.\nChoose from: {describe_numbers(known)}.")


def _whole_number(name: str, value: Any) -> int:
    try:
        return parse_value(int, value)
    except ValueError as wanted:
        raise HbtError(f"{name} cannot be {value!r}.\nGive {wanted}.") from None
