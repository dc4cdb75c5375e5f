import pytest

from tests.support import finish, start_python


@pytest.mark.slow
@pytest.mark.brief
def test_arrays_have_the_shapes_and_dtypes_that_their_annotations_state():
    code = "import runpy; runpy.run_module('tests.typechecked', None, '__main__', alter_sys=True)"
    of_a_function, of_a_field = finish(start_python(code)).splitlines()
    assert "Moments.row() return" in of_a_function
    assert of_a_field == "Moments.table is float32[17,1]"
