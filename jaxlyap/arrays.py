"""Names for the arrays that pass between the parts. N is the length of a state, and k the number of tangent vectors."""

from typing import Any, TypeAlias

from jaxtyping import Bool, Float, Int, Shaped

#: JAX's array inside the loop or under a transform, and otherwise NumPy's.
AnyArray: TypeAlias = Any

State: TypeAlias = Float[AnyArray, " N"]
Vectors: TypeAlias = Float[AnyArray, "N k"]
Triangle: TypeAlias = Float[AnyArray, "k k"]
Scalar: TypeAlias = Float[AnyArray, ""]
Integer: TypeAlias = Int[AnyArray, ""]
Flag: TypeAlias = Bool[AnyArray, ""]
#: An array whose first axis is the ensemble's members.
PerMember: TypeAlias = Shaped[AnyArray, "size ..."]
#: The parameters in which the members of an ensemble differ, and what a probe keeps at the stops of a schedule.
Parameters: TypeAlias = list[AnyArray]
Records: TypeAlias = dict[str, AnyArray]
