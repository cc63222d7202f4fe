package bytesize

import "testing"

func TestParse(t *testing.T) {
	const refused = -1
	for text, want := range map[string][2]int64{
		"0": {0, 0}, "512": {512, 512}, "7B": {7, 7}, "2kB": {2000, 2048}, "1 MB": {1e6, 1 << 20}, "1.5GiB": {3 << 29, 3 << 29},
		"2G": {refused, 2 << 30}, "2gib": {refused, 2 << 30}, "1Mb": {refused, 1 << 20}, "3TB": {3e12, 3 << 40},
		"": {refused, refused}, "M": {refused, refused}, "-1M": {refused, refused}, "1e3": {refused, refused},
		"1.2.3MB": {refused, refused}, "1XB": {refused, refused}, "9999TiB": {refused, refused}, "1MiBs": {refused, refused},
	} {
		for _, units := range []Units{Decimal, Binary} {
			got, ok := Parse(text, units)
			if !ok {
				got = refused
			}
			if got != want[units] {
				t.Errorf("Parse(%q, %d) = %d, want %d", text, units, got, want[units])
			}
		}
	}
}
