package file

import "testing"

func TestASizeOrAPercentage(t *testing.T) {
	type reading struct {
		size    int64
		percent float64
	}
	for text, want := range map[Size]reading{"": {}, "0": {}, "0%": {}, "2GiB": {size: 2 << 30}, "10%": {percent: 10}, "99.5 %": {percent: 99.5}} {
		if size, percent, err := text.OrPercent(); (reading{size, percent}) != want || err != nil {
			t.Errorf("%q is read as %d or %g%%, %v", text, size, percent, err)
		}
	}
}

func FuzzASizeOrAPercentage(f *testing.F) {
	f.Add("10%")
	f.Add("1.5GiB")
	f.Fuzz(func(t *testing.T, text string) {
		if size, percent, _ := Size(text).OrPercent(); size < 0 || percent < 0 || percent > 100 || size > 0 && percent > 0 {
			t.Errorf("%q is read as %d and %g%%", text, size, percent)
		}
	})
}
