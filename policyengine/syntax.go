package policyengine

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"sync"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/parser/lexer"
)

var parserConfig = sync.OnceValue(func() *conf.Config {
	config := conf.CreateNew()
	config.MaxNodes = maxNodes
	return config
})

// parse reads an expression. Two things that expr lacks are first rewritten in
// place, so that positions stay true: sets become lists, and whole numbers
// beyond int64 become placeholders.
func (c *compiler) parse(source string) ast.Node {
	c.source, c.bigNumbers = []rune(source), nil
	text := []rune(source)
	tokens, _ := lexer.Lex(file.NewSource(source)) // the parser reports the error
	for i, token := range tokens {
		if token.Is(lexer.Operator, "in") {
			rewriteSet(text, tokens[i+1:])
		}
		if n, ok := bigNumber(token); ok {
			if c.bigNumbers == nil {
				c.bigNumbers = map[int]uint64{}
			}
			c.bigNumbers[token.From] = n
			copy(text[token.From:], []rune(strings.Repeat("_", token.To-token.From)))
		}
	}
	tree, err := parser.ParseWithConfig(string(text), parserConfig())
	if syntax, ok := errors.AsType[*file.Error](err); ok {
		message := syntax.Message
		if strings.Contains(message, "literal") || strings.Contains(message, "number syntax") {
			message += "; a digest needs quotes"
		}
		c.at = syntax.From
		c.fail("%.300s", message)
	}
	c.check(err)
	return tree.Node
}

// rewriteSet turns { "a", "b" } at the start of tokens into a list.
func rewriteSet(text []rune, tokens []lexer.Token) {
	if len(tokens) < 3 || !tokens[0].Is(lexer.Bracket, "{") {
		return
	}
	depth := 0
	for _, token := range tokens {
		switch {
		case token.Is(lexer.Bracket, "{", "[", "("):
			depth++
		case token.Is(lexer.Bracket):
			if depth--; depth == 0 {
				if token.Value == "}" {
					text[tokens[0].From], text[token.From] = '[', ']'
				}
				return
			}
		case depth == 1 && token.Is(lexer.Operator, ":"):
			return // an object
		}
	}
}

func bigNumber(token lexer.Token) (uint64, bool) {
	if !token.Is(lexer.Number) {
		return 0, false
	}
	digits, base := strings.ToLower(strings.ReplaceAll(token.Value, "_", "")), 10
	if strings.HasPrefix(digits, "0x") {
		digits, base = digits[2:], 16
	}
	n, err := strconv.ParseUint(digits, base, 64)
	return n, err == nil && n > math.MaxInt64
}
