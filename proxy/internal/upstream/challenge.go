package upstream

import (
	"regexp"
	"strings"
)

// challenge is one way to log in that a 401 offers. The zero value is none.
type challenge struct {
	scheme                string // in lower case
	realm, service, scope string
	guessed               bool // another repository offered it
}

// maxChallengeSize bounds a header, since its parts are kept for each registry.
const maxChallengeSize = 8 << 10

func (c challenge) size() int { return len(c.realm) + len(c.service) + len(c.scope) }

// challengePart matches a scheme, or a parameter with its value: RFC 9110, 11.6.1. Registries also leave
// values with colons and slashes unquoted.
var challengePart = regexp.MustCompile(`([^\s,="]+)(?:\s*(=)\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?`)

var quotedPair = regexp.MustCompile(`\\(.)`)

// parseChallenges reads every challenge of every WWW-Authenticate header.
func parseChallenges(headers []string) (challenges []challenge) {
	const mostParts = 100
	for _, header := range headers {
		if len(header) > maxChallengeSize {
			continue
		}
		for _, part := range challengePart.FindAllStringSubmatch(header, mostParts) {
			name, isParameter := strings.ToLower(part[1]), part[2] != ""
			if !isParameter {
				challenges = append(challenges, challenge{scheme: strings.Clone(name)})
			} else if len(challenges) > 0 {
				last := len(challenges) - 1
				challenges[last] = challenges[last].with(name, quotedPair.ReplaceAllString(part[3], "$1")+part[4])
			}
		}
	}
	return challenges
}

func (c challenge) with(name, value string) challenge {
	switch name {
	case "realm":
		c.realm = value
	case "service":
		c.service = value
	case "scope":
		c.scope = value
	}
	return c
}

// choose prefers a token, which keeps the password out of every later request and also works with none.
func choose(challenges []challenge) (chosen challenge, found bool) {
	for _, c := range challenges {
		switch {
		case c.scheme == "bearer" && c.realm != "":
			return c, true
		case c.scheme == "basic":
			chosen = c
		case c.scheme == "bearer" && chosen.scheme == "": // only a ready token can meet it
			chosen = c
		}
	}
	return chosen, chosen.scheme != ""
}
