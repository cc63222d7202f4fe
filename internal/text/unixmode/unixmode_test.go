package unixmode

import (
	"archive/tar"
	"testing"
)

// archive/tar makes the same conversion, so it serves as the reference.
func TestEveryModeAgreesWithTar(t *testing.T) {
	known := 0
	for bits := range uint32(1 << 16) {
		kind, ok := Type(bits)
		if !ok {
			continue
		}
		known++
		want := (&tar.Header{Mode: int64(bits)}).FileInfo().Mode()
		if got := kind | FileMode(bits); got != want || Bits(want) != bits&0o7777 {
			t.Fatalf("%o gives %v and then %o, want %v", bits, got, Bits(want), want)
		}
	}
	if known != 7<<12 {
		t.Errorf("%d modes have a type, want those of 7 types", known)
	}
}

func TestParseListed(t *testing.T) {
	for text, want := range map[string]uint32{"---------": 0, "rw-r-----": 0o640, "rwsr-sr-t": 0o7755, "--S--S--T": 0o7000} {
		if got, ok := ParseListed(text); !ok || got != want {
			t.Errorf("%s: got %o, %v, want %o", text, got, ok, want)
		}
	}
	for _, text := range []string{"", "rw-r--r-", "-rw-r--r--", "wr-------", "s--------", "--t------", "--------s"} {
		if _, ok := ParseListed(text); ok {
			t.Errorf("%q is accepted", text)
		}
	}
}
