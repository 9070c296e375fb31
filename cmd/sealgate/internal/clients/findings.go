package clients

import "fmt"

// Findings is what a check has to say, each with its file.
type Findings []finding

type finding struct {
	text      string
	isWarning bool
}

// Problems returns the ways round the proxy, and what keeps the client from using it.
func (f Findings) Problems() []string { return f.texts(false) }

// Warnings returns what does not fail the check.
func (f Findings) Warnings() []string { return f.texts(true) }

func (f Findings) texts(ofWarnings bool) (texts []string) {
	for _, one := range f {
		if one.isWarning == ofWarnings {
			texts = append(texts, one.text)
		}
	}
	return texts
}

func (f *Findings) add(path, format string, args ...any) {
	*f = append(*f, finding{text: path + ": " + fmt.Sprintf(format, args...)})
}

func (f *Findings) warn(path, format string, args ...any) {
	*f = append(*f, finding{text: path + ": " + fmt.Sprintf(format, args...), isWarning: true})
}
