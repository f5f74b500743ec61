"""What the page shows, read back as numbers, and the truth from SQL."""

import re

_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


def number(text):
    return float(text.replace(",", "").replace("×10", "e").translate(_LOWERED))


def tooltip(screen):
    """Each column's value and unit."""
    screen["#tooltip"].wait_for()
    names = screen["#tooltip dt"].all_text_contents()
    parts = [text.partition(" ") for text in screen["#tooltip dd"].all_text_contents()]
    return {name: (number(value), unit) for name, (value, _, unit) in zip(names, parts, strict=True)}


def root_track(screen):
    return int(re.fullmatch(r"Tree of track (\d+)", screen.text("#title"))[1])


def selected_track(screen):
    return int(screen.text("#branch-title").split()[1])


def listed_tracks(screen):
    return [int(text) for text in screen["#halo-rows td:first-child"].all_text_contents()]


def column(catalogue, sql):
    return [value for (value,) in catalogue.sql(sql)]


def heaviest_satellite(catalogue):
    """The central of its host, and the track, of the heaviest that is a satellite in snapshots 20 to 23."""
    return catalogue.sql(
        """SELECT any_value(central_track_id), track_id FROM orbits JOIN tracks USING (track_id)
           WHERE snapshot >= 20 GROUP BY track_id HAVING count(*) = 4 AND count(DISTINCT central_track_id) = 1
           ORDER BY any_value(m_peak) DESC"""
    ).fetchone()
