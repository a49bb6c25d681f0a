"""Bluesky devices for any px3ctl instrument. Needs the `bluesky` extra.

    with px3ctl.connect("sim", experiment) as session:
        session.apply(px3ctl.optimize(experiment).best)
        tomograph = Tomograph(session)
        RE(scan([tomograph], tomograph.high_kev, 35, 41, 7))

The beam is on from the first trigger of a plan to its end, and off while the plan is paused.
"""

from px3ctl.bluesky.tomograph import Tomograph

__all__ = ["Tomograph"]
