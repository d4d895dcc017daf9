// Starts `lundberg lsp` for VS Code.
const { workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

exports.activate = (context) => {
  const server = { command: workspace.getConfiguration("lundberg").get("command"), args: ["lsp"] };
  const client = new LanguageClient("Lundberg", server, { documentSelector: [{ language: "lundberg" }] });
  context.subscriptions.push(client);
  return client.start();
};
