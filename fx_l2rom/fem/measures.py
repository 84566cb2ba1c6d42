"""Integration regions: taking them from a form, checking their tags, and compiling over them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh


def union(form: ufl.Form) -> Callable[[Any], ufl.Form]:
    """Return what integrates an expression once over the region that `form` covers."""
    regions = {(i.integral_type(), i.subdomain_id()): i for i in form.integrals()}
    if any(kind not in ("cell", "exterior_facet") for kind, _ in regions):
        raise ValueError("control and observation are supported on dx and ds only")
    parts = [
        integral
        for (kind, mark), integral in regions.items()
        if mark == "everywhere" or (kind, "everywhere") not in regions
    ]
    return lambda integrand: ufl.Form(
        [part.reconstruct(integrand=ufl.as_ufl(integrand), metadata={}) for part in parts]
    )


def check_tags(name: str, form: ufl.Form, mesh: Mesh) -> None:
    """Refuse a tag that marks nothing, over which DOLFINx would silently integrate zero."""
    for integral in form.integrals():
        mark, tags = integral.subdomain_id(), integral.subdomain_data()
        if integral.ufl_domain() != mesh.ufl_domain():
            raise ValueError(f"{name} integrates over another mesh, which is not supported")
        if isinstance(mark, str):
            continue
        if tags is None:
            raise ValueError(f"{name} uses the tag {mark}, but its measure has no subdomain_data")
        if isinstance(tags, list):
            count = sum(len(entities) for key, entities in tags if key == mark)
        else:
            count = len(tags.find(mark))
        if mesh.comm.allreduce(count) == 0:
            raise ValueError(f"{name} uses the tag {mark}, which marks nothing in the mesh")


def compiled(form: ufl.Form) -> fem.Form:
    """Compile a form. DOLFINx wants the same tags on all integrals of a kind, tagged or not."""
    tags: dict[str, Any] = {}
    for integral in form.integrals():
        data = integral.subdomain_data()
        if data is not None and tags.setdefault(integral.integral_type(), data) is not data:
            raise ValueError("the measures of one kind in a form must share their subdomain_data")
    integrals = [
        i.reconstruct(subdomain_data=tags.get(i.integral_type())) for i in form.integrals()
    ]
    return fem.form(ufl.Form(integrals))
