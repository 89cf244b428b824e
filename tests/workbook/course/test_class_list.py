import io
import re

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epilib.workbook.course.class_list import Student, read_class_list

CLEAN = "Student ID,First name,Last name,Email\n007,Zoë,Müller,z@example.org\nb2,A B,O'Neil,\n"
STUDENTS = [Student("007", "Zoë", "Müller", "z@example.org"), Student("b2", "A B", "O'Neil", "")]


def read(tmp_path, content, name="class.csv", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_class_list(path, **options)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace("\n", "\r\n").encode("cp1252"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Epidemic models, autumn\n\n" + CLEAN + ",,,\n",
        CLEAN.replace("ë", "e\u0308").replace("A B", " A\u00a0B "),
        CLEAN.replace("007", '"=""007"""'),
        CLEAN + CLEAN,
        workbook(Class=[line.split(",") for line in CLEAN.splitlines()]),
    ],
    ids=range(10),
)
def test_the_usual_ways_of_saving_give_the_same_class(tmp_path, content):
    assert read(tmp_path, content)[0] == STUDENTS


def test_a_platforms_export(tmp_path):
    text = 'Student,ID,SIS User ID,Section\n    Points Possible,,,\n"Müller, Zoë",81,s17,A\n'
    students, remarks = read(tmp_path, text)
    assert students == [Student("s17", "", "Müller, Zoë", "")]
    assert "'SIS User ID'" in remarks[0]
    assert read(tmp_path, text, id_column="id")[0][0].id == "81"


def test_invisible_characters_go_unless_they_spell_a_name(tmp_path):
    persian = "حسن\u200cزاده"
    (student,), _ = read(tmp_path, f"ID,Name\ns1\u200b\u200c,{persian}")
    assert (student.id, student.last_name) == ("s1", persian)


def test_numbers_as_ids_and_a_choice_of_sheet(tmp_path):
    content = workbook(A=[["ID"], [20250001]], B=[["ID"], [20250002.0]])
    with pytest.raises(ValueError, match="--sheet"):
        read(tmp_path, content, "class.xlsx")
    assert read(tmp_path, content, "class.xlsx", sheet="B")[0][0].id == "20250002"


def test_a_code_page_is_never_guessed_in_silence(tmp_path):
    assert "'Zoë'" in read(tmp_path, CLEAN.encode("cp1252"))[1][1]
    polish = "ID,Name\n1,Łukasz\n".encode("cp1250")
    with pytest.raises(ValueError, match="--encoding"):
        read(tmp_path, polish)
    assert read(tmp_path, polish, encoding="cp1250")[0][0].last_name == "Łukasz"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Pupil,Year\na,1\n", "--id-column"),
        ("ID,Name\n", "no students"),
        ("ID,Name\n1,A\n,B\n", "row 3 has no id"),
        ("ID,Name\nab,A\nAB,B\n", "rows 2 and 3 differ"),
        ("ID,Name\n2.02501E+11,A\n", "has rounded"),
        ("ID,Name\n1,Müller, Zoë\n", "need quotes"),
        ("ID,Name\n1,A\nTotal,1\n", "no student"),
        ("ID,Name\n1,A\n-----\n", "no student"),
        ("ID,Name,ID\n1,A,2\n", "two columns"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=f"class.csv: .*{cause}"):
        read(tmp_path, content)


@given(
    st.lists(st.text(min_size=1) | st.sampled_from(["..", "a/b", "a-b", "NUL", "a."]), unique=True)
)
def test_every_id_has_a_plain_folder_of_its_own(ids):
    folders = [Student(x, "", "", "").folder for x in ids]
    assert len(set(folders)) == len(ids)
    for folder in folders:
        assert re.fullmatch(r"(?a)(?!NUL$)\w([\w.@-]{0,62}\w)?", folder)
