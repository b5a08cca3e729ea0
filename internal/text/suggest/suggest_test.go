package suggest

import "testing"

func TestNearest(t *testing.T) {
	known := []string{"measurement", "when", "effect", "id"}
	for name, want := range map[string]string{
		"measurment": "measurement",
		"wen":        "when",
		"EFFECT":     "effect",
		"banana":     "",
		"x":          "",
		"":           "",
	} {
		if got := Nearest(name, known); got != want {
			t.Errorf("Nearest(%q) = %q, want %q", name, got, want)
		}
	}
}
