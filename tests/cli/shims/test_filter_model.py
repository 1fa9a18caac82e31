import gzip
from pathlib import Path


def test_filter_shim_reduces_the_table_to_the_input(cli, call, corpus, write):
    assert cli("lm", "c.en", "--order", "2", "-o", "lm.arpa").status == 0
    assert cli("train", "-corpus", "c", "-f", "fr", "-e", "en", "-lm", "0:2:lm.arpa").status == 0
    write("input", "le mur\n")
    line = "filter-model-given-input.pl filtered model/moses.ini input"
    assert "-Binarizer has no effect" in call(f"{line} -Binarizer processPhraseTableMin").err
    assert call("moses -f filtered/moses.ini -i input").out == "the wall \n"
    (table,) = Path("filtered").glob("phrase-table*")
    rows = gzip.decompress(table.read_bytes()).decode().splitlines()
    assert {row.split(" ||| ")[0] for row in rows} == {"le", "mur", "le mur"}
