"""GI/G/c by matrix-analytic methods. See docs/methods.md#several-servers.

- `route` chooses the method.
- `forms` writes a distribution in matrix-exponential form, exactly or by a fit, and `fits` has the fits' settings.
- `busy_servers` builds the joint state of the servers, and `levels` solves the queue.
- `constant` solves MAP/D/c.
"""
