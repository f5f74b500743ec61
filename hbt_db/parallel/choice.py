"""Where the user has asked for the work to run."""

from hbt_db.parallel.resources import Resources

ClusterChoice = Resources
