"""`frame` and `frame_search` become one setting, and `central_choice=at_rest` is gone."""

from alembic import op


def upgrade() -> None:
    # A null in a merge patch removes its key.
    op.execute(
        """UPDATE commands SET settings = json_merge_patch(settings, json_object(
            'frame', if((settings ->> 'frame') = 'core' AND (settings ->> 'frame_search') = 'true',
                        'gradual', settings ->> 'frame'),
            'frame_search', NULL,
            'central_choice', replace(settings ->> 'central_choice', 'at_rest', 'heaviest_progenitor')
        )) WHERE json_exists(settings, 'frame_search')"""
    )
