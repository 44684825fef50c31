"""Loads in tables: the right values, or a refusal that names the cause."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from petsc_podrecycle.sequences.discovery import find_systems
from petsc_podrecycle.sequences.replay import replay

SIZE = 12
LOAD = np.arange(SIZE) * 5 % 7 / 4 - 0.5


def loads(folder, text, columns=(), matrices=1):
    for number in range(matrices):
        scipy.io.mmwrite(folder / f"A{number}.mtx", sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (SIZE, SIZE)))
    (folder / "b.csv").write_text(text)
    return [system.rhs.array.copy() for system in replay(find_systems(folder), columns=columns)]


def table(row, title=None, order=range(SIZE)):
    """`row` may use the load v, twice that, and the numbers of the row, of its node and of its component."""
    fields = (
        {"v": LOAD[i], "twice": 2 * LOAD[i], "i": i + 1, "node": 100 + 7 * (i // 3), "dof": i % 3 + 1}
        | {"comma": str(LOAD[i]).replace(".", ","), "unit": "kN" if i else "N"}
        for i in order
    )
    return "\n".join([title] * bool(title) + [row.format(**each) for each in fields]) + "\n"


def wrapped(width, separator=" "):
    return "".join(
        separator.join(f"{v:g}" for v in LOAD[i : i + width]) + "\n" for i in range(0, SIZE, width)
    )


PLAIN = {
    "node numbers last": table("{v},{i}", "force,node"),
    "the same without titles": table("{v} {i}"),
    "nodes with gaps, and components": table("{node},{dof},{v}", "Node ID,DOF,Nodal force [N]"),
    "units": table("{v},kN", "force,unit"),
    "units without titles": table("{v} kN"),
    "labels": table("N{i};{comma}", "Exported 24.12.2026\n\nname;Kraft"),
    "coordinates beside it": table("{i}\t{twice}\t0.5\t{v}", "node\tx\ty\tload (kN)"),
    "a second line of titles": table("{i},{v}", "node,force\n-,kN"),
    "pandas": table("{i},{v}", ",0"),
    "tabs and decimal commas": table("{i}\t{comma}"),
    "quoted decimal commas": table('"{i}","{comma}"', '"node","force"'),
    "pasted from Markdown": "```\n" + table("{v}", "load at each node") + "```\n",
    "eight a line": wrapped(8),
    "four a line": wrapped(4, ", "),
    "a line for each node": "fx,fy,fz\n" + wrapped(3, ","),
    "the same, numbered": "".join(f"{i + 1} {line}\n" for i, line in enumerate(wrapped(3).splitlines())),
    "lines for columns": "node," + ",".join(map(str, range(SIZE))) + "\nforce," + wrapped(SIZE, ","),
}


@pytest.mark.parametrize("matrices", [1, 2])
@pytest.mark.parametrize("form", PLAIN)
def test_a_plain_load_is_read(form, matrices, tmp_path):
    np.testing.assert_array_equal(loads(tmp_path, PLAIN[form], matrices=matrices), [LOAD] * matrices)


@pytest.mark.parametrize("title", [None, "node,case 1,case 2", "n,f1,f2"])
def test_several_loads_are_read(title, tmp_path):
    np.testing.assert_array_equal(loads(tmp_path, table("{i},{v},{twice}", title)), [LOAD, 2 * LOAD])


CHOOSE = "; choose among the columns 1.*, 2.* with --columns"
IN_DOUBT = {
    "column 2 may hold no load" + CHOOSE: table("{v},{node}"),
    r"column 2 \(displacement\) may hold no load" + CHOOSE: table("{v},{twice}", "force,displacement"),
    r"column 2 \(unit\) may hold units, and they differ" + CHOOSE: table("{v},{unit}", "force,unit"),
    r"column 1 \(x\) may hold no load" + CHOOSE: table("{v},{twice}", "x,y"),
}
REFUSED = {
    r"no column looks like a load; choose among the columns 1 \(node\) with": table("{i},", "node,force"),
    r"not in the order of column 2 \(node\)": table("{v},{i}", "force,node", reversed(range(SIZE))),
    "line 2: 'n/a' is no number": table("{v}", "force\nn/a", range(1, SIZE)),
    "line 2: 'tbd' is no number": table("{i},{v}", "node,force\n1,tbd", range(1, SIZE)),
    "line 13: '#N/A' is no number": table("{v}", "force", range(1, SIZE)) + "#N/A\n",
    "line 12 has 1 values, but line 1 has 2": table("{v},kN", order=range(1, SIZE)) + "0.5\n",
    "line 1: '-0.5kN' is no number": table("{i},{v}kN"),
    "'1,234.5' is no number": table('{i},"1,234.5"'),
    "'1,234' may hold a thousands separator": table('{i},"1,234"'),
    "has size 6 x 2, but its matrix has 12": table("{v},{twice}", "case 1,case 2", range(6)),
    "has size 6 x 1, but its matrix has 12": table("{i} {v}", order=range(6)),
}


@pytest.mark.parametrize("message", {**IN_DOUBT, **REFUSED})
def test_a_refusal_names_the_cause(message, tmp_path):
    with pytest.raises(ValueError, match=f"b.csv: .*{message}"):
        loads(tmp_path, {**IN_DOUBT, **REFUSED}[message])


@pytest.mark.parametrize("message", IN_DOUBT)
def test_the_user_can_settle_a_doubt(message, tmp_path):
    np.testing.assert_array_equal(loads(tmp_path, IN_DOUBT[message], ["1"]), [LOAD])


def test_columns_are_chosen_by_title_too(tmp_path):
    text = table("{v},{twice}", "Force,other")
    np.testing.assert_array_equal(loads(tmp_path, text, ["other", "force"]), [2 * LOAD, LOAD])
    with pytest.raises(ValueError, match=r"'load' is not the title .* 1 \(Force\), 2 \(other\)"):
        loads(tmp_path, text, ["load"])
