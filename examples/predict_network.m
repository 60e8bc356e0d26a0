% NOT RUN: the tests have no MATLAB. Predicts from the model whose alias is "current".
url = getenv('DNETREG_URL');
if isempty(url), url = 'http://127.0.0.1:8000'; end
options = weboptions('MediaType', 'application/json', 'Timeout', 60, ...
    'HeaderFields', {'Authorization', ['Bearer ' getenv('DNETREG_API_KEY')]});

body.subjects = {struct('age', 12, 'sex', 'F')}; % a cell, so that one subject is still a list
body.times = [0, 0.5, 1];
answer = webwrite([url '/v1/models/current/predict'], body, options);

network = squeeze(answer.mu(1, 2, :, :)); % mu is subject x time x node x node
imagesc(network); axis square; colorbar;
