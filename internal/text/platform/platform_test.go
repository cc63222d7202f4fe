package platform

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestManualAgrees(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/sources.md")
	if err != nil {
		t.Fatal(err)
	}
	var rows []string
	for _, p := range All() {
		rows = append(rows, "| `"+p.Name+"` |")
	}
	for _, l := range Limits() {
		rows = append(rows, fmt.Sprintf("| %s | %s | %s |", l.Provider, l.Size, map[bool]string{true: "yes", false: "no"}[l.TextOnly]))
	}
	for _, row := range rows {
		if !strings.Contains(string(manual), "\n"+row) {
			t.Errorf("docs/sources.md has no row that starts %s", row)
		}
	}
}
