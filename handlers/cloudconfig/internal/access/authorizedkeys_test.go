package access

import (
	"testing"

	"github.com/textaragent/textar-agent/internal/text/textedit"
)

func TestSetKeys(t *testing.T) {
	const old = "# ssh-rsa A\nssh-rsa A open\nssh-rsa B\nfrom=\"c\" ssh-rsa A\n"
	const want = "# ssh-rsa A\nfrom=\"a\" ssh-rsa A last\nfrom=\"b\" ssh-rsa A\nssh-rsa B\nssh-rsa C\n"
	lines := []string{`from="a" ssh-rsa A first`, "ssh-rsa C", `from="b" ssh-rsa A`, `from="a" ssh-rsa A last`}
	if got := setKeys(old, lines); got != want || setKeys(got, lines) != want {
		t.Errorf("got\n%s", got)
	}
}

func TestKeyTakesItsOldPlace(t *testing.T) {
	old := "# ssh-rsa A\nfrom=\"a ssh-rsa B\" ssh-rsa A old\nssh-rsa C\r\nssh-rsa A again"
	want := "# ssh-rsa A\nssh-rsa A new\nssh-rsa C\r\nssh-rsa B\n"
	if got := textedit.SetLines(old, keyMaterial, "ssh-rsa B", "ssh-rsa A new"); got != want {
		t.Errorf("got %q", got)
	}
}
