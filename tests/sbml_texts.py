"""Small SBML files, with formulas in libSBML's infix notation."""

from pathlib import Path

import libsbml

import kermack as km

_LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    **dict.fromkeys(("assignmentRule", "rateRule", "algebraicRule"), "Rules"),
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def tag(name, /, *content, **attributes):
    spelled = {key: str(one).lower() if isinstance(one, bool) else one for key, one in attributes.items()}
    listed = "".join(f' {key}="{value}"' for key, value in spelled.items() if value is not None)
    return f"<{name}{listed}>{''.join(content)}</{name}>"


def mathml(formula):
    if str(formula).startswith("<"):
        return tag("math", formula, xmlns="http://www.w3.org/1998/Math/MathML")
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(str(formula))).partition("?>")[2]


def compartment(id_, size, constant=True):
    return tag("compartment", id=id_, size=size, constant=constant)


def species(id_, amount=None, home="cell", **given):
    usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
    return tag("species", id=id_, compartment=home, initialAmount=amount, **usual | given)


def parameter(id_, value=None):
    return tag("parameter", id=id_, value=value, constant=False)


def function(id_, formula):
    return tag("functionDefinition", mathml(f"lambda({formula})"), id=id_)


def rule(variable, formula, kind="assignment"):
    return tag(f"{kind}Rule", mathml(formula), variable=variable)


def initially(symbol, formula):
    return tag("initialAssignment", mathml(formula), symbol=symbol)


def reaction(id_, reactants, products, law, local=None, **attributes):
    """A count that is text is the id of its species reference."""

    def side(name, counts):
        references = (
            tag(
                "speciesReference",
                species=one,
                constant=False,
                **{"id" if isinstance(n, str) else "stoichiometry": n},
            )
            for one, n in counts.items()
        )
        return tag(f"listOf{name}", *references) if counts else ""

    own = [tag("localParameter", id=name, value=value) for name, value in (local or {}).items()]
    kinetics = (
        tag("kineticLaw", mathml(law), tag("listOfLocalParameters", *own) if own else "") if law else ""
    )
    parts = side("Reactants", reactants), side("Products", products), kinetics
    return tag("reaction", *parts, id=id_, reversible=False, **attributes)


def event(when, changes, delay=None, priority=None, initial=True, persistent=True, early=True):
    assignments = (tag("eventAssignment", mathml(value), variable=name) for name, value in changes.items())
    return tag(
        "event",
        tag("trigger", mathml(when), initialValue=initial, persistent=persistent),
        *(tag(name, mathml(f)) for name, f in (("priority", priority), ("delay", delay)) if f is not None),
        tag("listOfEventAssignments", *assignments),
        useValuesFromTriggerTime=early,
    )


def document(*parts, level=3, version=2, **attributes):
    lists = {name: [] for name in _LISTS.values()}
    for part in parts:
        lists[_LISTS[part[1:].replace(">", " ").split()[0]]].append(part)
    model = tag("model", *(tag(f"listOf{name}", *one) for name, one in lists.items() if one), **attributes)
    address = f"http://www.sbml.org/sbml/level{level}/version{version}{'/core' * (level == 3)}"
    return tag("sbml", model, xmlns=address, level=level, version=version)


def loaded(text):
    Path("model.xml").write_text(text, encoding="utf-8")
    return km.load("model.xml")


def model_of(*parts, **attributes):
    return loaded(document(*parts, **attributes))
